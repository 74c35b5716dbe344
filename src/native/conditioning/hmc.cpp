// A trajectory is followed in short windows of time.
//
// Within a window only the walls that are near enough to be hit are watched, so that an impact
// costs little. At its end, all its impacts are added to all sites in one pass. A wall is watched
// if it could be reached at three standard deviations of speed beyond its own. If another is found
// crossed all the same, the window is taken back and shortened.
#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "conditioning/kernels.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int32_t;
using std::int64_t;
using std::uint64_t;

constexpr float watched_speeds = 3;
// A wall counts as crossed at this depth, which is well above rounding.
constexpr float crossed_depth = 1e-4F;
// The bounds of a window's length. All times are tan(t / 2).
constexpr float shortest_window = 2e-5F;
constexpr float longest_window = 0.1F;
// These two are those of truncated_hmc.py.
constexpr float slowest_impact = 1e-7F;
constexpr float never = 2;
constexpr int tile = ChainJob::site_multiple;
constexpr int vectors_per_pass = 4;

// A bit for each lane that is below 0.
GUMFIELD_INLINE uint64_t sign_bits(Floats values) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(bit_cast<__m512i>(values));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(bit_cast<__m256>(values));
#else
  uint64_t bits = 0;
  for (int lane = 0; lane < lanes; ++lane) bits |= uint64_t{std::signbit(values[lane])} << lane;
  return bits;
#endif
}

GUMFIELD_INLINE Floats lesser(Floats first, Floats second) {
  return first < second ? first : second;
}

GUMFIELD_INLINE Floats positive_part(Floats values) { return values > 0 ? values : Floats{}; }

GUMFIELD_INLINE Floats root(Floats values) {
#if defined(__AVX512F__)
  return bit_cast<Floats>(_mm512_maskz_sqrt_ps(0xFFFF, bit_cast<__m512>(values)));
#elif defined(__AVX2__)
  return bit_cast<Floats>(_mm256_sqrt_ps(bit_cast<__m256>(values)));
#else
  for (int lane = 0; lane < lanes; ++lane) values[lane] = std::sqrt(values[lane]);
  return values;
#endif
}

// A stretch of free motion. In float32 the cosine of a short one would round to 1.
struct Turn {
  explicit Turn(float time) : tangent(time), sine(2 * time / (1 + time * time)) {}

  template <class Value>
  GUMFIELD_INLINE Value moved(Value value, Value rate) const {
    return value + sine * (rate - tangent * value);
  }

  float tangent, sine;
};

float time_left(float total, float spent) { return (total - spent) / (1 + total * spent); }

// What an impact adds to one row of scores and of speeds by the window's end.
struct Push {
  const float* covariances;
  float to_score, to_speed;
};

// The walls that may be hit in this window. Each array has room to be read in whole vectors.
struct Watched {
  explicit Watched(int64_t room)
      : height(room),
        speed(room),
        offset(room),
        covariance(room),
        site(room),
        own(room),
        wall(room) {}

  AlignedArray<float> height, speed, offset, covariance;
  AlignedArray<int32_t> site, own, wall;
  int64_t count = 0;
};

class Particle {
 public:
  explicit Particle(const ChainJob& job)
      : job_(job),
        size_(job.n_walls * job.n_sites),
        scores_(size_),
        speeds_(size_),
        earlier_scores_(size_),
        earlier_speeds_(size_),
        watched_(size_ + lanes),
        pushes_(job.n_walls) {
    std::copy_n(job.start, size_, scores_.data());
  }

  bool follow(int64_t trajectory, Team& team) {
    std::copy_n(job_.velocities + trajectory * size_, size_, speeds_.data());
    impacts_left_ = job_.most_impacts;
    // A pass over all walls costs as much as the window's impacts if about this many are watched.
    const float best_count = 16 + 1.5F * std::sqrt(static_cast<float>(size_));
    float left = job_.durations[trajectory];
    Window last{left, 0, 0};
    while (true) {
      const float length = std::min(window_, left);
      const float depth = watch(Turn(length));
      if (depth > last.depth + crossed_depth && last.length > shortest_window) {
        swap_states();
        window_ = last.length / 2;
        left = last.left;
        last.length = 0;
        continue;
      }
      if (left <= 0) break;
      if (!bounce(length, team)) return false;
      move_all(Turn(length));
      if (length < left) {
        const float ratio = best_count / static_cast<float>(watched_.count + 1);
        window_ *= std::sqrt(std::clamp(ratio, 0.1F, 2.0F));
        window_ = std::clamp(window_, shortest_window, longest_window);
      }
      last = {left, length, depth};
      left = time_left(left, length);
    }
    std::copy_n(scores_.data(), size_, job_.ends + trajectory * size_);
    return true;
  }

 private:
  // The time that was left at its start, its length, and how deep a wall was crossed before it.
  struct Window {
    float left, length, depth;
  };

  void swap_states() {
    std::swap(scores_, earlier_scores_);
    std::swap(speeds_, earlier_speeds_);
  }

  // Chooses the walls to watch, and says how far the fields lie beyond any.
  float watch(Turn window) {
    const int64_t n_sites = job_.n_sites;
    watched_.count = 0;
    for (int64_t first = 0; first < n_sites; first += tile) {
      Floats own_score[tile / lanes] = {};
      Floats own_speed[tile / lanes] = {};
      if (job_.labels != nullptr) read_own(first, own_score, own_speed);
      for (int32_t wall = 0; wall < job_.n_walls; ++wall) {
        uint64_t near = 0;
#pragma GCC unroll 4
        for (int part = 0; part < tile / lanes; ++part) {
          const int64_t site = first + part * lanes;
          const int64_t index = wall * n_sites + site;
          if (job_.labels == nullptr) {
            own_score[part] = load<Floats>(&scores_[(1 - wall) * n_sites + site]);
            own_speed[part] = load<Floats>(&speeds_[(1 - wall) * n_sites + site]);
          }
          const Floats height = own_score[part] - load<Floats>(&scores_[index]);
          const Floats speed = own_speed[part] - load<Floats>(&speeds_[index]);
          const Floats gap =
              lesser(height, window.moved(height, speed)) + load<Floats>(job_.offsets + index);
          const Floats reach = watched_speeds * window.sine * load<Floats>(job_.deviations + site);
          near |= sign_bits(gap - reach) << part * lanes;
        }
        for (; near != 0; near &= near - 1) {
          watched_.site[watched_.count] = static_cast<int32_t>(first + __builtin_ctzll(near));
          watched_.wall[watched_.count++] = wall;
        }
      }
    }
    float depth = 0;
    for (int64_t index = 0; index < watched_.count; ++index) {
      const int32_t site = watched_.site[index];
      const int32_t wall = watched_.wall[index];
      const int32_t own = job_.labels != nullptr ? job_.labels[site] : 1 - wall;
      watched_.own[index] = own;
      watched_.height[index] = scores_[own * n_sites + site] - scores_[wall * n_sites + site];
      watched_.speed[index] = speeds_[own * n_sites + site] - speeds_[wall * n_sites + site];
      watched_.offset[index] = job_.offsets[wall * n_sites + site];
      depth = std::max(depth, -watched_.height[index] - watched_.offset[index]);
    }
    // The spare lanes rest inside a wall that nothing pushes.
    const int64_t end = watched_.count;
    for (float* values : {&watched_.height[0], &watched_.speed[0], &watched_.covariance[0]}) {
      store(values + end, Floats{});
    }
    store(&watched_.offset[end], splat<Floats>(1));
    store(&watched_.own[end], Ints{});
    store(&watched_.wall[end], Ints{});
    return depth;
  }

  GUMFIELD_INLINE void read_own(int64_t first, Floats* scores, Floats* speeds) const {
    for (int32_t row = 0; row < job_.n_walls; ++row) {
#pragma GCC unroll 4
      for (int part = 0; part < tile / lanes; ++part) {
        const int64_t site = first + part * lanes;
        const auto is_own = load<Ints>(job_.labels + site) == row;
        scores[part] = is_own ? load<Floats>(&scores_[row * job_.n_sites + site]) : scores[part];
        speeds[part] = is_own ? load<Floats>(&speeds_[row * job_.n_sites + site]) : speeds[part];
      }
    }
  }

  // Follows the watched walls from impact to impact, and records the pushes.
  bool bounce(float left, Team& team) {
    for (std::vector<Push>& pushes : pushes_) pushes.clear();
    while (true) {
      const auto [time, hit] = first_impact();
      if (!(time < left)) return true;
      if (--impacts_left_ < 0) return false;
      if (impacts_left_ % 1024 == 0) team.check_interrupt();
      left = time_left(left, time);
      const Turn step(time);
      const int32_t own = watched_.own[hit];
      const int32_t wall = watched_.wall[hit];
      const float* covariances = job_.covariance + watched_.site[hit] * job_.stride;
      const float arriving = step.moved(watched_.speed[hit], -watched_.height[hit]);
      // It is added to the own score's speed and taken from the wall's, which reverses the site.
      const float impulse = std::max(-arriving, slowest_impact) / covariances[watched_.site[hit]];
      reflect(step, own, wall, impulse, covariances);

      const Turn rest(left);
      const Push push{covariances, rest.moved(0.0F, impulse), rest.moved(impulse, 0.0F)};
      pushes_[own].push_back(push);
      pushes_[wall].push_back({covariances, -push.to_score, -push.to_speed});
    }
  }

  // As `_impact_times` in truncated_hmc.py. Of equal times, the first wall's is taken.
  std::pair<float, int64_t> first_impact() const {
    Floats times = splat<Floats>(never);
    Ints places{};
    for (int64_t index = 0; index < watched_.count; index += lanes) {
      const auto height = load<Floats>(&watched_.height[index]);
      const auto speed = load<Floats>(&watched_.speed[index]);
      const auto offset = load<Floats>(&watched_.offset[index]);
      const Floats gap = positive_part(offset + height);
      const Floats curvature = offset - height;
      const Floats discriminant = speed * speed - curvature * gap;
      const auto nearing = speed < 0;
      const Floats total = root(positive_part(discriminant)) + (nearing ? -speed : speed);
      Floats time = (nearing ? gap : total) / (nearing ? total : -curvature);
      time = lesser(speed, curvature) < 0 ? time : splat<Floats>(never);
      time = discriminant >= 0 ? time : splat<Floats>(never);
      places = time < times ? iota<Ints>() + static_cast<int32_t>(index) : places;
      times = lesser(time, times);
    }
    // Times are not negative, so their bits are in their order.
    const Words bits = bit_cast<Words>(times) & 0x7FFFFFFFU;
    uint64_t first = ~uint64_t{0};
    for (int lane = 0; lane < lanes; ++lane) {
      first = std::min(first, uint64_t{bits[lane]} << 32 | static_cast<uint64_t>(places[lane]));
    }
    return {bit_cast<float>(static_cast<std::uint32_t>(first >> 32)), first & 0xFFFFFFFFU};
  }

  void reflect(Turn step, int32_t own, int32_t wall, float impulse, const float* covariances) {
    for (int64_t index = 0; index < watched_.count; ++index) {
      watched_.covariance[index] = covariances[watched_.site[index]];
    }
    const auto pushed = [&](Ints row) {
      return row == own ? splat<Floats>(impulse) : row == wall ? splat<Floats>(-impulse) : Floats{};
    };
    for (int64_t index = 0; index < watched_.count; index += lanes) {
      const auto height = load<Floats>(&watched_.height[index]);
      const auto speed = load<Floats>(&watched_.speed[index]);
      const Floats push =
          pushed(load<Ints>(&watched_.own[index])) - pushed(load<Ints>(&watched_.wall[index]));
      store(&watched_.height[index], step.moved(height, speed));
      store(&watched_.speed[index],
            step.moved(speed, -height) + push * load<Floats>(&watched_.covariance[index]));
    }
  }

  void move_all(Turn window) {
    swap_states();
    for (int64_t row = 0; row < job_.n_walls; ++row) {
      const float* row_scores = &earlier_scores_[row * job_.n_sites];
      const float* row_speeds = &earlier_speeds_[row * job_.n_sites];
      float* new_scores = &scores_[row * job_.n_sites];
      float* new_speeds = &speeds_[row * job_.n_sites];
      for (int64_t first = 0; first < job_.n_sites; first += vectors_per_pass * lanes) {
        Floats scores[vectors_per_pass];
        Floats speeds[vectors_per_pass];
#pragma GCC unroll 4
        for (int part = 0; part < vectors_per_pass; ++part) {
          const auto score = load<Floats>(row_scores + first + part * lanes);
          const auto speed = load<Floats>(row_speeds + first + part * lanes);
          scores[part] = window.moved(score, speed);
          speeds[part] = window.moved(speed, -score);
        }
        for (const Push& push : pushes_[row]) {
#pragma GCC unroll 4
          for (int part = 0; part < vectors_per_pass; ++part) {
            const auto covariance = load<Floats>(push.covariances + first + part * lanes);
            scores[part] += push.to_score * covariance;
            speeds[part] += push.to_speed * covariance;
          }
        }
#pragma GCC unroll 4
        for (int part = 0; part < vectors_per_pass; ++part) {
          store(new_scores + first + part * lanes, scores[part]);
          store(new_speeds + first + part * lanes, speeds[part]);
        }
      }
    }
  }

  const ChainJob& job_;
  int64_t size_;
  AlignedArray<float> scores_, speeds_, earlier_scores_, earlier_speeds_;
  Watched watched_;
  std::vector<std::vector<Push>> pushes_;  // For each row
  float window_ = 0.01F;
  int64_t impacts_left_ = 0;
};

}  // namespace

bool run_chain(const ChainJob& job, Team& team) {
  Particle particle(job);
  for (int64_t trajectory = 0; trajectory < job.n_trajectories; ++trajectory) {
    if (!particle.follow(trajectory, team)) return false;
  }
  return true;
}

}  // namespace gumfield::GUMFIELD_TARGET
