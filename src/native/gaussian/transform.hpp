// From half of a real field's spectrum to the rows of a window of that field.
#pragma once

#include <algorithm>

#include "gaussian/fft.hpp"
#include "gaussian/job.hpp"
#include "scratch.hpp"
#include "threads.hpp"

namespace gumfield::GUMFIELD_TARGET {

// How a spectrum stands for a field. With N the torus's last side, the field is the sum of
// G[k] · exp(2πi · k · site / torus) and its conjugate, over the stored k. Columns from 1 to just
// below N / 2 are *inner*. The others, on or past the edges, count `edge_weight` times.
struct SpectrumForm {
  Index first_column;
  Index n_columns;
  float edge_weight;
  // The field is then multiplied by `scale`, and by these factors along each axis that has them.
  float scale;
  std::array<const float*, 3> factors;
};

// The spectrum, in panels that are one vector wide, so that the transforms along the leading axes
// run on whole vectors. A *row* is a place along those axes.
class HalfSpectrum {
 public:
  HalfSpectrum(const Sides& torus, Index n_columns)
      : n_planes_(torus[0]),
        // An odd distance between planes and panels spreads them over the cache's sets.
        plane_size_(torus[1] | 1),
        n_panels_(blocks_of(n_columns, lanes)),
        values_(n_panels_ * panel_size()) {}

  Index n_panels() const { return n_panels_; }
  Index plane_size() const { return plane_size_; }
  Index panel_size() const { return n_planes_ * plane_size_; }
  Complex* panel(Index index) const { return values_.data() + index * panel_size(); }
  Index n_bytes() const { return n_panels_ * panel_size() * Index{sizeof(Complex)}; }
  // Whether it fits a second-level cache, beside the other arrays.
  bool is_cached() const { return n_bytes() < (1 << 19); }
  // Where a row lies within each panel.
  Index row(Index plane, Index line) const { return plane * plane_size_ + line; }

 private:
  Index n_planes_;
  Index plane_size_;
  Index n_panels_;
  Scratch<Complex> values_;
};

// Takes the field as it is made. Threads call it at once, for different sites.
class RowReader {
 public:
  // `count` values of a row of the window, from column `first` on, which is a multiple of `lanes`.
  // They can be read in whole vectors.
  virtual void read(Index row, Index first, Index count, const float* values) const = 0;

 protected:
  ~RowReader() = default;
};

class RealTransform {
 public:
  RealTransform(const Window& window, const SpectrumForm& form);

  // It overwrites the spectrum.
  void operator()(const HalfSpectrum& spectrum, const RowReader& reader, Team& team) const;

 private:
  void along_leading_axes(const HalfSpectrum& spectrum, Team& team) const;
  void along_rows(const HalfSpectrum& spectrum, Index first_row, const RowReader& reader) const;
  void pair_rows(const HalfSpectrum& spectrum, const Index* places, Complex* paired) const;
  void along_one_row(const HalfSpectrum& spectrum, Index row, const RowReader& reader,
                     Team& team) const;
  void unfold_row(const HalfSpectrum& spectrum, Index place, float* re, float* im) const;

  Index n_rows() const { return window_.shape[0] * window_.shape[1]; }
  bool is_inner(Index column) const { return 0 < column && 2 * column < window_.torus[2]; }
  Index wrapped(Index column) const;
  Index place_of(const HalfSpectrum& spectrum, Index row) const;
  float factor_of(Index row) const;

  Window window_;
  SpectrumForm form_;
  bool rows_fill_lanes_;
  InverseFft across_planes_;
  InverseFft across_lines_;
  // A row's transform. That of a lone row has two steps, whose lengths multiply to the row's.
  InverseFft first_step_;
  InverseFft last_step_;
};

// Calls `body(first, end)` on stretches of `count` items of `item_size` vectors each. A stretch is
// a microsecond or two of work: enough that handing it out costs little, and so little that a small
// map is shared evenly.
template <class Body>
void in_stretches(Team& team, Index count, Index item_size, const Body& body) {
  const Index stretch = blocks_of(Index{128}, item_size);
  team.for_each(blocks_of(count, stretch), [&](Index index, int /*member*/) {
    body(index * stretch, std::min(count, (index + 1) * stretch));
  });
}

}  // namespace gumfield::GUMFIELD_TARGET
