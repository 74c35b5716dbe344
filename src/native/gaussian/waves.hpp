// The waves of spectral sampling, which are the same to the last bit on every machine.
#pragma once

#include "gaussian/complex.hpp"
#include "gaussian/spectral.hpp"

namespace gumfield::GUMFIELD_TARGET {

constexpr int wave_run_length = 256;

// Up to that many `Waves`, axis by axis.
struct WaveRun {
  Floats coarse[3][wave_run_length / lanes];
  Floats fine[3][wave_run_length / lanes];
  Words phases[wave_run_length / lanes];
};

// Draws `count` of a component's waves from number `first` on. They must be of one term.
void draw_wave_run(const Philox& philox, std::uint32_t sample, int component,
                   const WaveCounts& counts, const WaveLaw& law, Index first, Index count,
                   WaveRun& waves);

}  // namespace gumfield::GUMFIELD_TARGET
