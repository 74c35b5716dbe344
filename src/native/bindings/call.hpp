// One form of call for Python and for XLA: arrays in, arrays out. Sizes and options are arrays too.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "threads.hpp"

namespace gumfield {

// A contiguous array in row-major order, which the caller owns.
struct Buffer {
  void* data = nullptr;
  std::size_t item_bytes = 0;
  std::vector<std::int64_t> shape;

  std::size_t size() const {
    std::size_t count = 1;
    for (const std::int64_t side : shape) count *= side;
    return count;
  }

  template <class Value>
  Value* values() const {
    if (item_bytes != sizeof(Value)) throw std::invalid_argument("an array has the wrong type");
    return static_cast<Value*>(data);
  }

  // The same, for an array that must hold `count` values.
  template <class Value>
  Value* values(std::size_t count) const {
    if (size() != count) throw std::invalid_argument("an array has the wrong size");
    return values<Value>();
  }

  std::array<std::uint32_t, 2> key() const {
    const auto* words = values<std::uint32_t>(2);
    return {words[0], words[1]};
  }
};

struct Call {
  std::vector<Buffer> operands;
  std::vector<Buffer> results;
};

using Entry = void (*)(const Call& call, Team& team);

// Each family of samplers gives its entry point of this name, or null.
Entry conditioning_entry(std::string_view name);
Entry gaussian_entry(std::string_view name);
Entry potts_entry(std::string_view name);
Entry segmentation_entry(std::string_view name);

inline Entry find_entry(std::string_view name) {
  if (const Entry entry = conditioning_entry(name)) return entry;
  if (const Entry entry = gaussian_entry(name)) return entry;
  if (const Entry entry = potts_entry(name)) return entry;
  if (const Entry entry = segmentation_entry(name)) return entry;
  throw std::invalid_argument("the core has no kernel called " + std::string(name));
}

// The handler that XLA's foreign function interface calls.
void* xla_handler();

}  // namespace gumfield
