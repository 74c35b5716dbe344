// The colouring of a 2D lattice, and an image stored so that a colour's sites are contiguous.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <vector>

#include "potts/gibbs.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {

// Stands for the sites beyond a free border. Labels end at 254.
constexpr std::uint8_t outside = 255;

// On one or two sites, wrapping adds no new pair, and each pair counts once.
inline bool wraps(const Lattice& lattice, std::int64_t length) {
  return lattice.periodic && length > 2;
}

// Every second site of an axis, from `first` on.
struct Part {
  std::int64_t first, count;

  std::int64_t operator[](std::int64_t index) const { return first + 2 * index; }
};

// One part of the rows by one part of the columns: no two of its sites are neighbours.
struct Colour {
  Part rows, columns;

  std::int64_t size() const { return rows.count * columns.count; }
};

// The even and the odd sites. An odd cycle needs a third part, which is its last site.
inline std::vector<Part> parts(const Lattice& lattice, std::int64_t length) {
  const std::int64_t paired = wraps(lattice, length) ? length - length % 2 : length;
  std::vector<Part> result{{0, (paired + 1) / 2}};
  if (paired > 1) result.push_back({1, paired / 2});
  if (paired < length) result.push_back({paired, 1});
  return result;
}

// The colours in the order of a sweep.
inline std::vector<Colour> colours(const Lattice& lattice) {
  std::vector<Colour> result;
  for (const Part& rows : parts(lattice, lattice.height)) {
    for (const Part& columns : parts(lattice, lattice.width)) result.push_back({rows, columns});
  }
  if (lattice.neighbors == 4) {  // All black squares of the chessboard, then all white ones.
    std::stable_partition(result.begin(), result.end(), [](const Colour& colour) {
      return (colour.rows.first + colour.columns.first) % 2 == 0;
    });
  }
  return result;
}

// The labels of a lattice. A row holds its odd columns and then its even ones, with the border's
// columns -1 and `width` among them. So the sites of a colour are contiguous within a row, and so
// are their neighbours in any direction.
//
// A row ends with a vector of padding, so that a load which starts in it also ends in it. Threads
// can then read one row while others write the next.
class Image {
 public:
  explicit Image(const Lattice& lattice)
      : lattice_(lattice),
        even_columns_((lattice.width + 1) / 2 + 1),
        stride_(lattice.width + 2 + vector_bytes),
        labels_((lattice.height + 1) * stride_) {
    std::memset(labels_.data(), outside, (lattice.height + 1) * stride_);
  }

  // The start of a row, which may be one step beyond the lattice.
  const std::uint8_t* row(std::int64_t index) const {
    const std::int64_t height = lattice_.height;
    if (index < 0 || index == height) {
      // An extra row at the end stays outside.
      index = !wraps(lattice_, height) ? height : index < 0 ? height - 1 : 0;
    }
    return labels_.data() + index * stride_;
  }

  // Where a column lies in a row. The column two further on lies next to it.
  std::int64_t offset(std::int64_t column) const {
    return column % 2 == 0 ? even_columns_ + column / 2 : (column + 1) / 2;
  }

  // Stores the labels of these sites, and on a torus repeats the ends of each row in its border.
  void write(Colour sites, const std::uint8_t* labels) {
    const std::int64_t width = lattice_.width;
    const std::int64_t count = sites.columns.count;
    const bool has_first = wraps(lattice_, width) && sites.columns.first == 0;
    const bool has_last = wraps(lattice_, width) && sites.columns[count - 1] == width - 1;
    const std::int64_t place = offset(sites.columns.first);
    const std::int64_t before = offset(-1);
    const std::int64_t after = offset(width);
    const std::int64_t step = 2 * stride_;
    std::uint8_t* start = labels_.data() + sites.rows.first * stride_;
    for (std::int64_t index = 0; index < sites.rows.count; ++index, labels += count) {
      std::uint8_t* target = start + index * step;
      std::memcpy(target + place, labels, count);
      if (has_first) target[after] = labels[0];
      if (has_last) target[before] = labels[count - 1];
    }
  }

  // Copies a row out, with its columns in their own order.
  void read(std::int64_t index, std::uint8_t* __restrict labels) const {
    const std::uint8_t* even = row(index) + offset(0);
    const std::uint8_t* odd = row(index) + offset(1);
    const std::int64_t width = lattice_.width;
    for (std::int64_t pair = 0; pair < width / 2; ++pair) {
      labels[2 * pair] = even[pair];
      labels[2 * pair + 1] = odd[pair];
    }
    if (width % 2 == 1) labels[width - 1] = even[width / 2];
  }

 private:
  Lattice lattice_;
  std::int64_t even_columns_, stride_;
  AlignedArray<std::uint8_t> labels_;
};

}  // namespace gumfield::GUMFIELD_TARGET
