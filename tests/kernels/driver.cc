// Runs kernels through `Batch` with no JAX, for the sanitizers. Each array is an allocation of just
// its size.
//
// A request is a line, and then the operands' bytes. The line has the kernel's name, the numbers of
// streams, threads and operands, and for each array its kind, item bytes, rows and items in a row.
// The answer is a line with the fault, which is empty if there is none, and then the results.

#include <iostream>
#include <list>
#include <sstream>
#include <thread>

#include "batch.h"

int main() {
  using namespace jaxmono;
  for (std::string line; std::getline(std::cin, line);) {
    std::istringstream words(line);
    std::string name;
    Index streams, threads;
    std::size_t operands;
    words >> name >> streams >> threads >> operands;
    std::list<std::array<Index, 2>> shapes;
    std::vector<std::unique_ptr<char[]>> memory;
    std::vector<Buffer> buffers;
    const auto bytes = [](const Buffer& b) { return b.type.bytes * b.shape[0] * b.shape[1]; };
    for (Type type; words >> type.kind >> type.bytes;) {
      auto& shape = shapes.emplace_back();
      words >> shape[0] >> shape[1];
      Buffer& buffer = buffers.emplace_back(Buffer{nullptr, type, {shape.data(), 2}});
      buffer.data = memory.emplace_back(new char[bytes(buffer)]).get();
      if (buffers.size() <= operands) std::cin.read(buffer.data, bytes(buffer));
    }
    const auto batch = std::make_shared<Batch>(name, In<Index>{&streams, 1}, buffers, operands);
    std::cout << batch->fault() << '\n';
    std::vector<std::thread> pool;
    if (batch->fault().empty()) {
      const auto wake = [&](Index helpers) {
        for (Index i = std::min(helpers, threads - 1); i > 0; --i)
          pool.emplace_back([batch] { batch->help(); });
      };
      if (!batch->run(wake)) return 1;
      for (std::size_t i = operands; i < buffers.size(); ++i)
        std::cout.write(buffers[i].data, bytes(buffers[i]));
      // As with XLA's pool, a thread may come to the batch after its buffers have gone.
      memory.clear(), shapes.clear();
      pool.emplace_back([batch] { batch->help(); });
    }
    std::cout.flush();
    for (std::thread& thread : pool) thread.join();
  }
}
