// One call of a kernel on a batch of streams, which any number of threads may share.
//
// Every buffer begins with the batch's axes. Where an operand has another length on one of them,
// all streams share its first entry there. Nothing here knows of XLA, so tests can drive it too.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>

#include "kernels.h"

namespace jaxmono {

struct Buffer {
  char* data;
  Type type;
  In<Index> shape;  // which must outlive the call
};

class Batch {
 public:
  // The first `operands` buffers are read, and the rest are written.
  Batch(std::string_view name, In<Index> shape, std::vector<Buffer> buffers, std::size_t operands)
      : shape_(shape), buffers_(std::move(buffers)) {
    for (const Index length : shape) streams_ *= length;
    fault_ = check(name, operands);
    if (!fault_.empty()) fault_ = "jaxmono's kernel '" + std::string(name) + "' " + fault_ + ".";
  }

  // Why this call must not be made, or an empty text if it may.
  const std::string& fault() const { return fault_; }

  // How many of so many threads are worth waking.
  Index useful_threads(Index available) const {
    return streams_ * result_items_ < kWorthThreads ? 1 : std::min(available, streams_);
  }

  // Take streams until none is left. A thread that comes too late touches no buffer.
  void work() {
    const Index share = 1 + streams_ / kShares;
    Index first = next_.fetch_add(share), taken = 0;
    if (first >= streams_) return;
    try {
      const auto kernel = kind_.make();
      std::vector<Array> arrays = arrays_;
      for (; first < streams_; first = next_.fetch_add(share)) {
        const Index end = std::min(first + share, streams_);
        for (Index stream = first; stream < end; ++stream) {
          for (std::size_t i = 0; i < arrays.size(); ++i) arrays[i].data = address(i, stream);
          kernel->run(arrays.data());
        }
        taken += end - first;
      }
    } catch (const std::bad_alloc&) {
      out_of_memory_ = true;
      for (; first < streams_; first = next_.fetch_add(share))
        taken += std::min(share, streams_ - first);
    }
    const std::lock_guard lock(mutex_);
    if ((finished_ += taken) == streams_) all_finished_.notify_one();
  }

  // Wait for the threads that have taken a stream, and say whether there was memory for them all.
  // No other thread is waited for, so a busy pool cannot block this.
  bool finish() {
    if (finished_ < streams_) {
      const auto patience = std::chrono::steady_clock::now() + kWorthSleep;
      while (finished_ < streams_ && std::chrono::steady_clock::now() < patience) continue;
      std::unique_lock lock(mutex_);
      all_finished_.wait(lock, [&] { return finished_ == streams_; });
    }
    return !out_of_memory_;
  }

 private:
  // A batch with fewer items in its results is finished before another thread could wake.
  static constexpr Index kWorthThreads = 4096;
  // Waking from sleep takes about this long, so a shorter wait is spent awake.
  static constexpr std::chrono::microseconds kWorthSleep{50};
  // A batch is handed out in about so many shares. Neighbouring streams share cache lines, which
  // two threads would otherwise pass back and forth.
  static constexpr Index kShares = 64;

  std::string check(std::string_view name, std::size_t operands) {
    if (operands == 0 || operands > buffers_.size()) return "was given no operands";
    kind_ = buffers_[0].type.bytes == 4 ? find_kernel<float>(name) : find_kernel<double>(name);
    if (!kind_.make) return "does not exist";
    arrays_.reserve(buffers_.size());
    for (const Buffer& buffer : buffers_) {
      const bool is_result = arrays_.size() >= operands;
      bool has_batch = buffer.shape.size >= shape_.size;
      for (Index axis = 0; has_batch && axis < shape_.size; ++axis)
        has_batch = buffer.shape[axis] == shape_[axis] || (!is_result && buffer.shape[axis] > 0);
      if (!has_batch) return "finds no batch axes in array " + std::to_string(arrays_.size());
      Index size = 1;
      for (Index axis = shape_.size; axis < buffer.shape.size; ++axis) size *= buffer.shape[axis];
      arrays_.push_back({nullptr, size, buffer.type});
      result_items_ += is_result ? size : 0;
    }
    return kind_.fault(arrays_, operands);
  }

  // Where a stream's part of a buffer begins.
  char* address(std::size_t buffer, Index stream) const {
    Index place = 0, stride = arrays_[buffer].size * arrays_[buffer].type.bytes;
    for (Index axis = shape_.size; axis--; stream /= shape_[axis]) {
      const Index length = buffers_[buffer].shape[axis];
      if (length == shape_[axis]) place += stream % length * stride;
      stride *= length;
    }
    return buffers_[buffer].data + place;
  }

  const In<Index> shape_;
  const std::vector<Buffer> buffers_;
  std::vector<Array> arrays_;  // the size and type of one stream's part of each buffer
  KernelKind kind_{};
  std::string fault_;
  Index streams_ = 1, result_items_ = 0;
  std::atomic<Index> next_{0}, finished_{0};
  std::atomic<bool> out_of_memory_{false};
  std::mutex mutex_;
  std::condition_variable all_finished_;
};

}  // namespace jaxmono
