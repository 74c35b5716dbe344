#include "gaussian/fft.hpp"

#include <algorithm>
#include <complex>

#include "scratch.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using Root = InverseFft::Root;
using Stage = InverseFft::Stage;

GUMFIELD_INLINE Complex operator*(Complex a, Root b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

}  // namespace

// Bluestein's method for any length n. As 2jk = j² + k² − (j − k)², the transform is a convolution
// between two multiplications by the chirp exp(πi · k² / n), and that takes two FFTs of any length
// from 2n − 1 on.
class Bluestein {
 public:
  explicit Bluestein(Index length) : fft_(padded(length)), chirp_(length), kernel_(fft_.length()) {
    const Index size = fft_.length();
    const Scratch<Complex> values(size);
    const Scratch<Complex> spectrum(size);
    std::fill_n(values.data(), size, Complex{});
    for (Index k = 0; k < length; ++k) {
      const double angle =
          pi * static_cast<double>(k * k % (2 * length)) / static_cast<double>(length);
      chirp_[k] = {static_cast<float>(std::cos(angle)), static_cast<float>(std::sin(angle))};
      values[k] =
          values[(size - k) % size] = {splat<Floats>(chirp_[k].re), splat<Floats>(-chirp_[k].im)};
    }
    fft_({values.data()}, spectrum.data(), {spectrum.data()});
    for (Index k = 0; k < size; ++k) {
      const Complex scaled = spectrum[k] * (1 / static_cast<float>(size));
      kernel_[k] = {scaled.re[0], scaled.im[0]};
    }
  }

  void operator()(const Complex* in, Strided out) const {
    const Index length = static_cast<Index>(chirp_.size());
    const Index size = fft_.length();
    const Scratch<Complex> values(size);
    const Scratch<Complex> spectrum(size);
    for (Index k = 0; k < length; ++k) values[k] = in[k] * chirp_[k];
    std::fill(values.data() + length, values.data() + size, Complex{});
    fft_({values.data()}, spectrum.data(), {spectrum.data()});
    for (Index k = 0; k < size; ++k) spectrum[k] = spectrum[k] * kernel_[k];
    // A second inverse transform undoes the first, but for reversing the order.
    fft_({spectrum.data()}, values.data(), {values.data()});
    for (Index j = 0; j < length; ++j) out[j] = values[j == 0 ? 0 : size - j] * chirp_[j];
  }

 private:
  // The least such length that is a power of two times 2, 3 or 5.
  static Index padded(Index length) {
    Index sizes[] = {2, 3, 5};
    for (Index& size : sizes) {
      while (size < 2 * length - 1) size *= 2;
    }
    return std::min({sizes[0], sizes[1], sizes[2]});
  }

  InverseFft fft_;
  std::vector<Root> chirp_;
  std::vector<Root> kernel_;
};

namespace {

// Up to about this prime, the transform by its definition was measured to be faster than
// Bluestein's.
constexpr Index largest_direct_prime = 150;

// Each `butterfly` is the inverse transform of a few values, in place.

GUMFIELD_INLINE void butterfly(Complex (&x)[2]) {
  const Complex sum = x[0] + x[1];
  x[1] = x[0] - x[1];
  x[0] = sum;
}

GUMFIELD_INLINE void butterfly(Complex (&x)[3]) {
  constexpr float sine = 0.86602540378443865F;
  const Complex sum = x[1] + x[2];
  const Complex even = x[0] - sum * 0.5F;
  const Complex odd = times_i(x[1] - x[2]) * sine;
  x[0] = x[0] + sum;
  x[1] = even + odd;
  x[2] = even - odd;
}

GUMFIELD_INLINE void butterfly(Complex (&x)[4]) {
  const Complex even_sum = x[0] + x[2];
  const Complex even_difference = x[0] - x[2];
  const Complex odd_sum = x[1] + x[3];
  const Complex odd_difference = times_i(x[1] - x[3]);
  x[0] = even_sum + odd_sum;
  x[1] = even_difference + odd_difference;
  x[2] = even_sum - odd_sum;
  x[3] = even_difference - odd_difference;
}

GUMFIELD_INLINE void butterfly(Complex (&x)[5]) {
  constexpr Root once{0.30901699437494742F, 0.95105651629515357F};
  constexpr Root twice{-0.80901699437494742F, 0.58778525229247313F};
  const Complex outer_sum = x[1] + x[4];
  const Complex inner_sum = x[2] + x[3];
  const Complex outer_difference = x[1] - x[4];
  const Complex inner_difference = x[2] - x[3];
  const Complex even_1 = x[0] + outer_sum * once.re + inner_sum * twice.re;
  const Complex even_2 = x[0] + outer_sum * twice.re + inner_sum * once.re;
  const Complex odd_1 = times_i(outer_difference * once.im + inner_difference * twice.im);
  const Complex odd_2 = times_i(outer_difference * twice.im - inner_difference * once.im);
  x[0] = x[0] + outer_sum + inner_sum;
  x[1] = even_1 + odd_1;
  x[2] = even_2 + odd_2;
  x[3] = even_2 - odd_2;
  x[4] = even_1 - odd_1;
}

GUMFIELD_INLINE void butterfly(Complex (&x)[8]) {
  constexpr float root_half = 0.70710678118654752F;
  Complex even[4] = {x[0], x[2], x[4], x[6]};
  Complex odd[4] = {x[1], x[3], x[5], x[7]};
  butterfly(even);
  butterfly(odd);
  odd[1] = (odd[1] + times_i(odd[1])) * root_half;
  odd[2] = times_i(odd[2]);
  odd[3] = (times_i(odd[3]) - odd[3]) * root_half;
#pragma GCC unroll 4
  for (int k = 0; k < 4; ++k) {
    x[k] = even[k] + odd[k];
    x[k + 4] = even[k] - odd[k];
  }
}

// Twice an odd length. The two factors are coprime, so by Good's indexing no roots come between
// them.
template <int radix, std::enable_if_t<radix == 6 || radix == 10, int> = 0>
GUMFIELD_INLINE void butterfly(Complex (&x)[radix]) {
  constexpr int half = radix / 2;
  Complex even[half];
  Complex odd[half];
#pragma GCC unroll 5
  for (int k = 0; k < half; ++k) {
    even[k] = x[2 * k] + x[(2 * k + half) % radix];
    odd[k] = x[2 * k] - x[(2 * k + half) % radix];
  }
  butterfly(even);
  butterfly(odd);
#pragma GCC unroll 10
  for (int j = 0; j < radix; ++j) x[j] = j % 2 == 0 ? even[j % half] : odd[j % half];
}

template <int radix>
void start(const Stage& /*stage*/, Strided in, Index count, Complex* out) {
  for (Index first = 0; first < count; ++first, out += radix) {
    Complex x[radix];
#pragma GCC unroll 10
    for (int q = 0; q < radix; ++q) {
      x[q] = in[first + q * count];
      if (in.next != 0) prefetch(&in[first + q * count], in.next);
    }
    butterfly(x);
#pragma GCC unroll 10
    for (int q = 0; q < radix; ++q) out[q] = x[q];
  }
}

template <int radix>
void join(const Stage& stage, const Complex* parts, Strided out) {
  const Index part = stage.part;
  const Index root_stride = stage.root_stride;
  const Root* roots = stage.roots;
  for (Index k = 0; k < part; ++k) {
    Complex x[radix];
    x[0] = parts[k];
#pragma GCC unroll 10
    for (int q = 1; q < radix; ++q) x[q] = parts[q * part + k] * roots[q * k * root_stride];
    butterfly(x);
#pragma GCC unroll 10
    for (int q = 0; q < radix; ++q) out[q * part + k] = x[q];
  }
}

// The transform of any odd number of values, by its definition. Inputs q and −q share their cosine
// and their sine, and so do outputs j and −j. It overwrites `x`.
void odd_butterfly(const Stage& stage, Complex* x, Strided out) {
  if (stage.bluestein != nullptr) {
    (*stage.bluestein)(x, out);
    return;
  }
  const Index radix = stage.radix;
  const Index half = radix / 2;
  const Index root_stride = stage.root_stride * stage.part;
  Complex total = x[0];
  for (Index q = 1; q <= half; ++q) {
    const Complex sum = x[q] + x[radix - q];
    x[radix - q] = x[q] - x[radix - q];
    x[q] = sum;
    total = total + sum;
  }
  out[0] = total;
  // Two outputs at a time give the processor eight independent sums.
  for (Index first = 1; first <= half; first += 2) {
    const Index j[2] = {first, std::min(first + 1, half)};
    Index power[2] = {0, 0};
    Complex even[2] = {x[0], x[0]};
    Complex odd[2] = {};
    for (Index q = 1; q <= half; ++q) {
#pragma GCC unroll 2
      for (int i = 0; i < 2; ++i) {
        power[i] += j[i];
        if (power[i] >= radix) power[i] -= radix;
        const Root root = stage.roots[power[i] * root_stride];
        even[i] = even[i] + x[q] * root.re;
        odd[i] = odd[i] + x[radix - q] * root.im;
      }
    }
#pragma GCC unroll 2
    for (int i = 0; i < 2; ++i) {
      out[j[i]] = even[i] + times_i(odd[i]);
      out[radix - j[i]] = even[i] - times_i(odd[i]);
    }
  }
}

void start_odd(const Stage& stage, Strided in, Index count, Complex* out) {
  const Scratch<Complex> x(stage.radix);
  for (Index first = 0; first < count; ++first, out += stage.radix) {
    for (Index q = 0; q < stage.radix; ++q) x[q] = in[first + q * count];
    odd_butterfly(stage, x.data(), {out});
  }
}

void join_odd(const Stage& stage, const Complex* parts, Strided out) {
  const Scratch<Complex> x(stage.radix);
  for (Index k = 0; k < stage.part; ++k) {
    for (Index q = 0; q < stage.radix; ++q) {
      x[q] = parts[q * stage.part + k] * stage.roots[q * k * stage.root_stride];
    }
    odd_butterfly(stage, x.data(), {&out[k], out.stride * stage.part});
  }
}

template <int... radices>
void choose_loops(Stage& stage) {
  stage.start = start_odd;
  stage.join = join_odd;
  ((stage.radix == radices ? void((stage.start = start<radices>, stage.join = join<radices>))
                           : void()),
   ...);
}

// The factors of a length, in few stages, and with the largest first: that stage needs no roots.
std::vector<Index> radices_of(Index length) {
  std::vector<Index> radices;
  const auto take = [&](Index radix) {
    radices.push_back(radix);
    length /= radix;
  };
  // What is left of the twos after the eights goes with a 5 or a 3, or makes fours.
  int n_twos = __builtin_ctzll(length);
  for (const Index radix : {10, 6}) {
    for (; n_twos % 3 != 0 && length % radix == 0; --n_twos) take(radix);
  }
  for (; n_twos >= 3 && n_twos != 4; n_twos -= 3) take(8);
  for (; n_twos >= 2; n_twos -= 2) take(4);
  if (n_twos == 1) take(2);
  for (Index odd = 3; odd * odd <= length; odd += 2) {
    while (length % odd == 0) take(odd);
  }
  if (length > 1 || radices.empty()) take(length);
  std::sort(radices.rbegin(), radices.rend());
  return radices;
}

}  // namespace

InverseFft::InverseFft(Index length) : length_(length), roots_(length, Root{1, 0}) {
  // In double precision, even 2³⁰ products in a row lose no more than a float's last bit.
  const std::complex<double> step = std::polar(1.0, 2 * pi / static_cast<double>(length));
  std::complex<double> root = 1;
  for (Index k = 1; 2 * k <= length; ++k) {
    root *= step;
    roots_[k] = {static_cast<float>(root.real()), static_cast<float>(root.imag())};
    roots_[length - k] = {roots_[k].re, -roots_[k].im};
  }
  Index part = 1;
  for (const Index radix : radices_of(length)) {
    Stage stage{radix, part, nullptr, nullptr, roots_.data(), length / (radix * part), nullptr};
    if (radix > largest_direct_prime) {
      stage.bluestein = bluesteins_.emplace_back(std::make_unique<Bluestein>(radix)).get();
    }
    choose_loops<2, 3, 4, 5, 6, 8, 10>(stage);
    stages_.push_back(stage);
    part *= radix;
  }
}

InverseFft::~InverseFft() = default;

void InverseFft::operator()(Strided in, Complex* work, Strided out) const {
  if (stages_.size() > 1) {
    transform(&stages_.back(), in, work, out);
    return;
  }
  stages_[0].start(stages_[0], in, 1, work);
  for (Index j = 0; j < length_; ++j) out[j] = work[j];
}

// Depth first, so that all but the last stages work within the first-level cache.
// NOLINTNEXTLINE(misc-no-recursion)
void InverseFft::transform(const Stage* stage, Strided in, Complex* work, Strided out) const {
  const Stage* previous = stage - 1;
  if (previous == stages_.data()) {
    previous->start(*previous, in, stage->radix, work);
  } else {
    for (Index q = 0; q < stage->radix; ++q) {
      Complex* part = work + q * stage->part;
      transform(previous, {&in[q], in.stride * stage->radix, in.next}, part, {part});
    }
  }
  stage->join(*stage, work, out);
}

}  // namespace gumfield::GUMFIELD_TARGET
