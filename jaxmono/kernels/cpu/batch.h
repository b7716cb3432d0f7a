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

  // Run the batch, and say whether there was memory for it. `wake(helpers)` is called at most once,
  // and should have up to so many other threads call `help`.
  template <class Wake> bool run(Wake wake) {
    if (streams_ > 1 && streams_ * result_items_ >= kWorthThreads) wake(streams_ - 1);
    work(false);
    // Only threads that have taken a share are waited for, so a busy pool cannot block this.
    if (finished_ < streams_) {
      const auto patience = Clock::now() + kWaking;
      while (finished_ < streams_ && Clock::now() < patience) continue;
      std::unique_lock lock(mutex_);
      all_finished_.wait(lock, [&] { return finished_ == streams_; });
    }
    return !out_of_memory_;
  }

  // A helper that comes too late, even after `run` has returned, touches no buffer.
  void help() { work(true); }

 private:
  using Clock = std::chrono::steady_clock;

  // About how long a thread takes to wake. A shorter wait is spent awake.
  static constexpr std::chrono::microseconds kWaking{50};
  // A batch with fewer items in its results is finished before another thread could wake.
  static constexpr Index kWorthThreads = 4096;
  // A batch is handed out in about so many shares. Neighbouring streams share cache lines, which
  // two threads would otherwise pass back and forth.
  static constexpr Index kShares = 32;

  // Take shares until none is left. The caller takes them from the front and its helpers from the
  // back, so that in a loop of calls a stream's state mostly stays in one core's cache.
  void work(bool helper) {
    const Index length = (streams_ + kShares - 1) / kShares;
    std::unique_ptr<Kernel> kernel;
    Array arrays[kMostArrays];
    std::copy(arrays_.begin(), arrays_.end(), arrays);
    Index taken = 0;
    for (Index own = 0; claimed_++ * length < streams_; ++own) {
      const Index first = length * (helper ? (streams_ - 1) / length - from_back_++ : own);
      const Index end = std::min(first + length, streams_);
      taken += end - first;
      try {
        if (!kernel) kernel = kind_.make();
        for (Index stream = first; stream < end && !out_of_memory_; ++stream) {
          seek(stream, arrays);
          kernel->run(arrays);
        }
      } catch (const std::bad_alloc&) {
        out_of_memory_ = true;
      }
    }
    const std::lock_guard lock(mutex_);
    if ((finished_ += taken) == streams_) all_finished_.notify_one();
  }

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

  // Point each array at a stream's part of its buffer.
  void seek(Index stream, Array* arrays) const {
    Index strides[kMostArrays];
    for (std::size_t i = 0; i < arrays_.size(); ++i)
      arrays[i].data = buffers_[i].data, strides[i] = arrays[i].size * arrays[i].type.bytes;
    for (Index axis = shape_.size; axis--; stream /= shape_[axis]) {
      const Index place = stream % shape_[axis];
      for (std::size_t i = 0; i < arrays_.size(); ++i) {
        const Index length = buffers_[i].shape[axis];
        if (length == shape_[axis]) arrays[i].data += place * strides[i];
        strides[i] *= length;
      }
    }
  }

  const In<Index> shape_;
  const std::vector<Buffer> buffers_;
  std::vector<Array> arrays_;  // the size and type of one stream's part of each buffer
  KernelKind kind_{};
  std::string fault_;
  Index streams_ = 1, result_items_ = 0;
  std::atomic<Index> claimed_{0}, from_back_{0};  // shares
  std::atomic<Index> finished_{0};                // streams
  std::atomic<bool> out_of_memory_{false};
  std::mutex mutex_;
  std::condition_variable all_finished_;
};

}  // namespace jaxmono
