// The colouring of a 2D lattice, as in gumfield/samplers/potts/sublattices.py.
#pragma once

#include <cstdint>
#include <vector>

#include "potts/gibbs.hpp"

namespace gumfield::GUMFIELD_TARGET {

// Stands for the sites beyond a free border. Labels end at 254.
constexpr std::uint8_t outside = 255;

// On one or two sites, wrapping adds no new pair, and each pair counts once.
inline bool wraps(const Lattice& lattice, std::int64_t length) {
  return lattice.periodic && length > 2;
}

// The place on an axis that a step leads to, or -1 beyond a free border.
inline std::int64_t wrapped(const Lattice& lattice, std::int64_t length, std::int64_t place) {
  if (place >= 0 && place < length) return place;
  if (!wraps(lattice, length)) return -1;
  return place < 0 ? length - 1 : 0;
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
  // With 4 neighbours, all black squares of the chessboard come first, and then all white ones.
  const int n_shades = lattice.neighbors == 4 ? 2 : 1;
  for (int shade = 0; shade < n_shades; ++shade) {
    for (const Part& rows : parts(lattice, lattice.height)) {
      for (const Part& columns : parts(lattice, lattice.width)) {
        if ((rows.first + columns.first) % n_shades == shade) result.push_back({rows, columns});
      }
    }
  }
  return result;
}

// The start takes its random words in the order of the JAX sampler's array. That holds the image
// with a border of one site, as four planes, one for each parity of row and column.
inline std::int64_t plane_length(std::int64_t length) { return (length + 3) / 2; }

inline std::int64_t start_word(const Lattice& lattice, std::int64_t row, std::int64_t column) {
  const std::int64_t plane = 2 * ((row + 1) % 2) + (column + 1) % 2;
  const std::int64_t plane_row = plane * plane_length(lattice.height) + (row + 1) / 2;
  return plane_row * plane_length(lattice.width) + (column + 1) / 2;
}

}  // namespace gumfield::GUMFIELD_TARGET
