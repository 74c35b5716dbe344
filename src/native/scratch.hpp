// Working memory that a thread keeps for its next call.
//
// New memory costs a page fault every 4 kB, which for a large map takes as long as its FFT.
#pragma once

#include <cstddef>
#include <type_traits>

namespace gumfield {

// Memory that starts on a cache line, with whatever its last user left in it.
class ScratchBytes {
 public:
  explicit ScratchBytes(std::size_t n_bytes);
  ~ScratchBytes();
  ScratchBytes(const ScratchBytes&) = delete;
  ScratchBytes& operator=(const ScratchBytes&) = delete;

  void* data() const { return data_; }

 private:
  void* data_ = nullptr;
  std::size_t n_bytes_ = 0;
};

template <class Value>
class Scratch {
  static_assert(std::is_trivial_v<Value>);

 public:
  explicit Scratch(std::size_t size) : bytes_(size * sizeof(Value)) {}

  Value* data() const { return static_cast<Value*>(bytes_.data()); }
  Value& operator[](std::size_t index) const { return data()[index]; }

 private:
  ScratchBytes bytes_;
};

}  // namespace gumfield
