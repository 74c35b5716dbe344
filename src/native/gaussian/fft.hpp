// The inverse FFT of one sequence per lane. Lanes never mix, so it needs no shuffles.
#pragma once

#include <memory>
#include <vector>

#include "gaussian/complex.hpp"

namespace gumfield::GUMFIELD_TARGET {

// Values that lie `stride` apart.
struct Strided {
  Complex* values;
  Index stride = 1;
  // How far on the next transform's input lies. The FFT reads in an order that no processor
  // foresees, so it asks for that in advance.
  Index next = 0;

  Complex& operator[](Index index) const { return values[index * stride]; }
};

class Bluestein;

// out[j] = Σ in[k] · exp(2πi · jk / length). It is fastest if no prime factor is above 5.
class InverseFft {
 public:
  explicit InverseFft(Index length);
  ~InverseFft();

  Index length() const { return length_; }

  // `work` holds `length` values apart from those of `in`. `out` may be either of the two.
  void operator()(Strided in, Complex* work, Strided out) const;

  struct Root {
    float re;
    float im;
  };

  // One step of Cooley and Tukey's decimation in time: it joins `radix` transforms of length
  // `part`.
  struct Stage {
    Index radix;
    Index part;
    // The first stage, which has nothing to join, makes `count` transforms of length `radix`.
    void (*start)(const Stage&, Strided in, Index count, Complex* out);
    void (*join)(const Stage&, const Complex* parts, Strided out);
    // exp(2πi · k / (radix · part)) is at k · `root_stride`.
    const Root* roots;
    Index root_stride;
    const Bluestein* bluestein;  // For a large prime radix.
  };

  InverseFft(const InverseFft&) = delete;  // The stages point into `roots_`.
  InverseFft& operator=(const InverseFft&) = delete;

 private:
  void transform(const Stage* stage, Strided in, Complex* work, Strided out) const;

  Index length_;
  std::vector<Root> roots_;
  std::vector<Stage> stages_;
  std::vector<std::unique_ptr<Bluestein>> bluesteins_;
};

}  // namespace gumfield::GUMFIELD_TARGET
