// The leading bits of a squared distance choose a cubic, and the others are its argument. So a
// covariance takes neither a root nor a logarithm.
#include <algorithm>

#include "conditioning/kernels.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int64_t;

constexpr int64_t chunk = 256;
constexpr int fraction_bits = 52 - CovarianceJob::piece_bits;
constexpr int64_t bits_of_one = int64_t{1023} << 52;
constexpr int64_t first_piece = int64_t{1023 + CovarianceJob::lowest_octave}
                                << CovarianceJob::piece_bits;

void add_term(const CovarianceJob& job, int64_t term, int64_t row, int64_t first, int64_t count) {
  const double* point = job.rows + 3 * term * job.n_rows + row;
  const double* others = job.columns + 3 * term * job.n_columns + first;
  int64_t pieces[chunk];
  double fractions[chunk];
  for (int64_t index = 0; index < count; ++index) {
    double square = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const double step = others[axis * job.n_columns + index] - point[axis * job.n_rows];
      square += step * step;
    }
    const auto bits = bit_cast<int64_t>(square);
    const int64_t piece = (bits >> fraction_bits) - first_piece;
    pieces[index] = 4 * std::min(std::max(piece, int64_t{0}), job.n_pieces - 1);
    const int64_t fraction = bits & ((int64_t{1} << fraction_bits) - 1);
    fractions[index] = bit_cast<double>(bits_of_one | fraction << CovarianceJob::piece_bits) - 1;
  }
  const double* table = job.tables + 4 * term * job.n_pieces;
  double* sums = job.matrix + row * job.n_columns + first;
  int64_t index = 0;
#ifdef __AVX2__
  // Four cubics are read whole and transposed, which takes a quarter of the loads.
  for (; index + 4 <= count; index += 4) {
    __m256d cubics[4];
    for (int lane = 0; lane < 4; ++lane) {
      cubics[lane] = _mm256_loadu_pd(table + pieces[index + lane]);
    }
    const __m256d even[2] = {_mm256_unpacklo_pd(cubics[0], cubics[1]),
                             _mm256_unpacklo_pd(cubics[2], cubics[3])};
    const __m256d odd[2] = {_mm256_unpackhi_pd(cubics[0], cubics[1]),
                            _mm256_unpackhi_pd(cubics[2], cubics[3])};
    const __m256d x = _mm256_loadu_pd(fractions + index);
    __m256d sum = _mm256_permute2f128_pd(even[0], even[1], 0x20);
    sum = sum * x + _mm256_permute2f128_pd(odd[0], odd[1], 0x20);
    sum = sum * x + _mm256_permute2f128_pd(even[0], even[1], 0x31);
    sum = sum * x + _mm256_permute2f128_pd(odd[0], odd[1], 0x31);
    _mm256_storeu_pd(sums + index, _mm256_loadu_pd(sums + index) + sum);
  }
#endif
  for (; index < count; ++index) {
    const double* cubic = table + pieces[index];
    const double x = fractions[index];
    sums[index] += ((cubic[0] * x + cubic[1]) * x + cubic[2]) * x + cubic[3];
  }
}

}  // namespace

void fill_covariances(const CovarianceJob& job) {
  for (int64_t row = 0; row < job.n_rows; ++row) {
    std::fill_n(job.matrix + row * job.n_columns, job.n_columns, 0.0);
    for (int64_t term = 0; term < job.n_terms; ++term) {
      for (int64_t first = 0; first < job.n_columns; first += chunk) {
        add_term(job, term, row, first, std::min(chunk, job.n_columns - first));
      }
    }
  }
}

}  // namespace gumfield::GUMFIELD_TARGET
