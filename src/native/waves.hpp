// The waves of spectral sampling, which are the same to the last bit on every machine.
#pragma once

#include "complex.hpp"
#include "spectral.hpp"

namespace gumfield::GUMFIELD_TARGET {

constexpr int wave_run_length = 256;

// Up to that many waves of one term: their frequencies along each axis, and then their phases, in
// 2⁻³² of a cycle.
using WaveRun = std::uint32_t[4][wave_run_length];

// Draws `count` of a component's waves from number `first` on. `law` is that of their term.
void draw_waves(const Philox& philox, std::uint32_t sample, int component, const WaveSum& sum,
                const WaveLaw& law, Index first, Index count, WaveRun& waves);

}  // namespace gumfield::GUMFIELD_TARGET
