// The leading axes are transformed in place, with a column of the spectrum in each lane. The rows
// then go a block at a time, transposed so that each lane holds a row, and straight on to their
// reader. So the field itself is never stored.
#include "gaussian/transform.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

// Two real rows share a complex transform, as its real and its imaginary part.
constexpr Index block_rows = Index{2} * lanes;
// A lone row takes about four times its share of a full block, since it has no partner and more
// passes. Rows also go alone if a block of them would take tens of megabytes for each thread.
constexpr Index fewest_block_rows = lanes / 2;
constexpr Index longest_block_row = Index{1} << 15;

// The largest factor that is no more than the square root.
Index middle_factor(Index length) {
  Index best = 1;
  for (Index factor = 2; factor * factor <= length; ++factor) {
    if (length % factor == 0) best = factor;
  }
  return best;
}

}  // namespace

RealTransform::RealTransform(const Window& window, const SpectrumForm& form)
    : window_(window),
      form_(form),
      rows_fill_lanes_(n_rows() >= fewest_block_rows && window.torus[2] <= longest_block_row),
      across_planes_(window.torus[0]),
      across_lines_(window.torus[1]),
      first_step_(rows_fill_lanes_ ? 1 : middle_factor(window.torus[2])),
      last_step_(window.torus[2] / first_step_.length()) {}

void RealTransform::operator()(const HalfSpectrum& spectrum, const RowReader& reader,
                               Team& team) const {
  along_leading_axes(spectrum, team);
  if (rows_fill_lanes_) {
    in_stretches(team, blocks_of(n_rows(), block_rows), window_.torus[2],
                 [&](Index first, Index end) {
                   for (Index block = first; block < end; ++block)
                     along_rows(spectrum, block * block_rows, reader);
                 });
  } else {
    for (Index row = 0; row < n_rows(); ++row) along_one_row(spectrum, row, reader, team);
  }
}

void RealTransform::along_leading_axes(const HalfSpectrum& spectrum, Team& team) const {
  const bool is_cached = spectrum.is_cached();
  // Transforms `count` sequences in each panel, which start `step` apart from `start` on.
  const auto run = [&](const InverseFft& fft, Index stride, Index start, Index step, Index count) {
    if (fft.length() == 1) return;
    const auto place = [&](Index index) {
      return index / count * spectrum.panel_size() + start + index % count * step;
    };
    in_stretches(team, spectrum.n_panels() * count, fft.length(), [&](Index first, Index end) {
      const Scratch<Complex> work(fft.length());
      for (Index index = first; index < end; ++index) {
        const Index next = place(index + 1) - place(index);
        const Strided sequence{spectrum.panel(0) + place(index), stride, is_cached ? 0 : next};
        fft(sequence, work.data(), sequence);
      }
    });
  };
  const Index plane = spectrum.plane_size();
  run(across_planes_, plane, 0, 1, window_.torus[1]);
  run(across_lines_, 1, window_.corner[0] * plane, plane, window_.shape[0]);
}

void RealTransform::along_rows(const HalfSpectrum& spectrum, Index first_row,
                               const RowReader& reader) const {
  const Index length = window_.torus[2];
  const Index width = window_.shape[2];
  const Index count = std::min(block_rows, n_rows() - first_row);
  Index places[block_rows];
  float row_factors[block_rows];
  for (Index i = 0; i < block_rows; ++i) {
    const Index row = first_row + std::min(i, count - 1);
    places[i] = place_of(spectrum, row);
    row_factors[i] = factor_of(row);
  }

  const Index pitch = (blocks_of(width, lanes) | 1) * lanes;
  const Scratch<Complex> paired(std::max(length, pitch));
  const Scratch<Complex> field(length + lanes);
  pair_rows(spectrum, places, paired.data());
  last_step_({paired.data()}, field.data(), {field.data()});
  std::fill_n(field.data() + length, lanes, Complex{});

  auto* rows = reinterpret_cast<float*>(paired.data());
  const auto upper_factors = load<Floats>(row_factors);
  const auto lower_factors = load<Floats>(row_factors + lanes);
  for (Index column = 0; column < width; column += lanes) {
    const Complex* sites = field.data() + window_.corner[2] + column;
    const Floats factors = form_.factors[2] == nullptr
                               ? splat<Floats>(1)
                               : load_first<Floats>(form_.factors[2] + column, width - column);
    float* upper = rows + column;
    float* lower = upper + lanes * pitch;
    transpose([&](int j) { return sites[j].re * upper_factors; },
              [&](int i, Floats values) { store(upper + i * pitch, values * factors); });
    transpose([&](int j) { return sites[j].im * lower_factors; },
              [&](int i, Floats values) { store(lower + i * pitch, values * factors); });
  }
  for (Index i = 0; i < count; ++i) reader.read(first_row + i, 0, width, rows + i * pitch);
}

// The whole spectrum of A + iB, for the block's upper rows A and its lower rows B.
void RealTransform::pair_rows(const HalfSpectrum& spectrum, const Index* places,
                              Complex* paired) const {
  const Index length = window_.torus[2];
  const Index last_inner = (length - 1) / 2;
  for (Index panel = 0; panel * lanes + form_.first_column <= last_inner; ++panel) {
    const Complex* values = spectrum.panel(panel);
    const Index first = panel * lanes + form_.first_column;
    const auto a = [&](int i) -> const Complex& { return values[places[i]]; };
    const auto b = [&](int i) -> const Complex& { return values[places[lanes + i]]; };
    if (!spectrum.is_cached()) {
      for (Index i = 0; i < block_rows; ++i) prefetch(values + places[i], spectrum.panel_size());
    }
    // Columns that are not inner fall on this, which spares the shuffles a branch.
    Complex unused;
    Complex* direct[lanes];
    Complex* mirrored[lanes];
    for (int j = 0; j < lanes; ++j) {
      direct[j] = is_inner(first + j) ? paired + first + j : &unused;
      mirrored[j] = is_inner(first + j) ? paired + length - first - j : &unused;
    }
    transpose([&](int i) { return a(i).re - b(i).im; },
              [&](int j, Floats x) { direct[j]->re = x; });
    transpose([&](int i) { return a(i).re + b(i).im; },
              [&](int j, Floats x) { mirrored[j]->re = x; });
    transpose([&](int i) { return b(i).re + a(i).im; },
              [&](int j, Floats x) { direct[j]->im = x; });
    transpose([&](int i) { return b(i).re - a(i).im; },
              [&](int j, Floats x) { mirrored[j]->im = x; });
  }

  paired[0] = Complex{};
  if (length % 2 == 0) paired[length / 2] = Complex{};
  const auto add_edge = [&](Index column) {
    const Complex* values = spectrum.panel((column - form_.first_column) / lanes);
    const Index lane = (column - form_.first_column) % lanes;
    float re[block_rows];
    float im[block_rows];
    for (int i = 0; i < block_rows; ++i) {
      re[i] = values[places[i]].re[lane];
      im[i] = values[places[i]].im[lane];
    }
    const Complex a{load<Floats>(re), load<Floats>(im)};
    const Complex b{load<Floats>(re + lanes), load<Floats>(im + lanes)};
    Complex& direct = paired[wrapped(column)];
    Complex& mirrored = paired[wrapped(-column)];
    direct = direct + (a + times_i(b)) * form_.edge_weight;
    mirrored = mirrored + (conjugate(a) + times_i(conjugate(b))) * form_.edge_weight;
  };
  for (Index column = form_.first_column; column <= 0; ++column) add_edge(column);
  for (Index column = last_inner + 1; column < form_.first_column + form_.n_columns; ++column) {
    add_edge(column);
  }
}

// Bailey's four steps fill the lanes from a single row. Its spectrum is read as a matrix. The
// columns are transformed and turned, then the rows, and the result is read down the columns.
void RealTransform::along_one_row(const HalfSpectrum& spectrum, Index row, const RowReader& reader,
                                  Team& team) const {
  const Index length = window_.torus[2];
  const Index height = first_step_.length();
  const Index breadth = last_step_.length();
  const Index n_panels = blocks_of(breadth, lanes);
  const Index n_bands = blocks_of(height, lanes);
  const Scratch<float> re(length + lanes);
  const Scratch<float> im(length + lanes);
  const Scratch<Complex> bands(n_bands * n_panels * lanes);
  unfold_row(spectrum, place_of(spectrum, row), re.data(), im.data());

  in_stretches(team, n_panels, height, [&](Index first, Index end) {
    const Scratch<Complex> columns(height);
    const Scratch<Complex> turned(n_bands * lanes);
    std::fill(turned.data() + height, turned.data() + n_bands * lanes, Complex{});
    for (Index start = first * lanes; start < end * lanes; start += lanes) {
      for (Index k = 0; k < height; ++k) {
        columns[k] = {load<Floats>(&re[k * breadth + start]),
                      load<Floats>(&im[k * breadth + start])};
      }
      first_step_({columns.data()}, turned.data(), {turned.data()});
      // In 2⁻³⁰ of a cycle, so that a whole one fits a signed lane.
      const Floats column = iota<Floats>() + static_cast<float>(start);
      const Floats step = column < static_cast<float>(breadth)
                              ? column * (0x1p30F / static_cast<float>(length))
                              : Floats{};
      for (Index j = 1; j < height; ++j) {
        turned[j] =
            turned[j] * turned_by(bit_cast<Words>(to_ints(step * static_cast<float>(j))) << 2);
      }
      for (Index band = 0; band < n_bands; ++band) {
        const Complex* from = &turned[band * lanes];
        Complex* to = &bands[band * n_panels * lanes + start];
        transpose([&](int i) { return from[i].re; }, [&](int j, Floats x) { to[j].re = x; });
        transpose([&](int i) { return from[i].im; }, [&](int j, Floats x) { to[j].im = x; });
      }
    }
  });

  float* field = re.data();
  const float factor = 2 * factor_of(row);  // The conjugates double the real part.
  in_stretches(team, n_bands, breadth, [&](Index first, Index end) {
    const Scratch<Complex> sites(breadth);
    for (Index band = first; band < end; ++band) {
      last_step_({&bands[band * n_panels * lanes]}, sites.data(), {sites.data()});
      for (Index j = 0; j < breadth; ++j) {
        store_first(field + j * height + band * lanes, sites[j].re * factor, height - band * lanes);
      }
    }
  });

  const Index width = window_.shape[2];
  in_stretches(team, blocks_of(width, lanes), 1, [&](Index first, Index end) {
    const Index start = first * lanes;
    const Index count = std::min(width, end * lanes) - start;
    float* values = field + window_.corner[2] + start;
    if (form_.factors[2] != nullptr) {
      for (Index j = 0; j < count; ++j) values[j] *= form_.factors[2][start + j];
    }
    reader.read(row, start, count, values);
  });
}

// A row of the spectrum at all frequencies, without the conjugates, and zeros to a vector past it.
void RealTransform::unfold_row(const HalfSpectrum& spectrum, Index place, float* re,
                               float* im) const {
  std::fill_n(re, window_.torus[2] + lanes, 0.0F);
  std::fill_n(im, window_.torus[2] + lanes, 0.0F);
  for (Index panel = 0; panel < spectrum.n_panels(); ++panel) {
    const Complex& values = spectrum.panel(panel)[place];
    const Index first = panel * lanes + form_.first_column;
    if (is_inner(first) && is_inner(first + lanes - 1)) {
      store(re + first, load<Floats>(re + first) + values.re);
      store(im + first, load<Floats>(im + first) + values.im);
      continue;
    }
    for (Index lane = 0; lane < std::min<Index>(lanes, form_.n_columns - panel * lanes); ++lane) {
      const float weight = is_inner(first + lane) ? 1 : form_.edge_weight;
      re[wrapped(first + lane)] += weight * values.re[lane];
      im[wrapped(first + lane)] += weight * values.im[lane];
    }
  }
}

Index RealTransform::wrapped(Index column) const {
  const Index length = window_.torus[2];
  while (column < 0) column += length;
  while (column >= length) column -= length;
  return column;
}

Index RealTransform::place_of(const HalfSpectrum& spectrum, Index row) const {
  return spectrum.row(window_.corner[0] + row / window_.shape[1],
                      window_.corner[1] + row % window_.shape[1]);
}

float RealTransform::factor_of(Index row) const {
  float factor = form_.scale;
  if (form_.factors[0] != nullptr) factor *= form_.factors[0][row / window_.shape[1]];
  if (form_.factors[1] != nullptr) factor *= form_.factors[1][row % window_.shape[1]];
  return factor;
}

}  // namespace gumfield::GUMFIELD_TARGET
