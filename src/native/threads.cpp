#include "threads.hpp"

#include <pthread.h>

#include <algorithm>
#include <condition_variable>
#include <cstdint>
#include <ctime>
#include <mutex>
#include <system_error>
#include <vector>

namespace gumfield {
namespace {

using std::chrono::steady_clock;

// Soon enough for Ctrl-C to feel immediate, and rare enough for the wait for the GIL not to count.
constexpr std::chrono::milliseconds poll_interval{50};
// How long a thread spins before it sleeps. Waking takes some tens of microseconds, so spinning
// for about as long at most doubles the cost of either choice.
constexpr std::chrono::microseconds spin_time{50};
constexpr std::size_t cache_line = 64;

// The time, to a few milliseconds. It is read between any two iterations, so it must be cheap.
std::chrono::nanoseconds coarse_time() {
#ifdef CLOCK_MONOTONIC_COARSE
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
#else
  return steady_clock::now().time_since_epoch();
#endif
}

void relax() {
#ifdef __x86_64__
  __builtin_ia32_pause();
#endif
}

// Whether the condition came true within the time for spinning. `rest` is called between tests.
template <class Condition>
bool spin_until(const Condition& condition, void (*rest)()) {
  if (condition()) return true;
  const auto deadline = steady_clock::now() + spin_time;
  while (steady_clock::now() < deadline) {
    rest();
    if (condition()) return true;
  }
  return false;
}

}  // namespace

// The iterations of one `for_each`, cut into one stretch per member.
class Loop {
 public:
  Loop(Team& team, int n_members, std::size_t count, const void* body, Team::Invoke invoke)
      : team_(team), body_(body), invoke_(invoke), stretches_(n_members) {
    for (int member = 0; member < n_members; ++member) {
      stretches_[member].next.store(count * member / n_members, std::memory_order_relaxed);
      stretches_[member].end = count * (member + 1) / n_members;
    }
  }

  int n_members() const { return static_cast<int>(stretches_.size()); }

  // Runs iterations until none is left to start.
  void work(int member) noexcept {
    try {
      for (int turn = 0; turn < n_members(); ++turn) {
        Stretch& stretch = stretches_[(member + turn) % n_members()];
        while (!failed_.load(std::memory_order_relaxed)) {
          const std::size_t index = stretch.next.fetch_add(1, std::memory_order_relaxed);
          if (index >= stretch.end) break;
          team_.check_interrupt();
          invoke_(body_, index, member);
        }
      }
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
    }
  }

  // Lets the caller notice an interrupt while it waits for the last iterations of others.
  void poll() { team_.should_stop(); }

  void rethrow_failure() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  struct alignas(cache_line) Stretch {
    std::atomic<std::size_t> next{0};
    std::size_t end = 0;
  };

  Team& team_;
  const void* body_;
  Team::Invoke invoke_;
  std::vector<Stretch> stretches_;
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
};

namespace {

// Helper threads, started when first needed. A loop never waits for a helper that has not joined
// it, so on a busy machine the caller simply does more of the work.
class Pool {
 public:
  // The pool is never destroyed, because helpers may still be waiting in it at exit. A forked child
  // has none of the parent's threads, and perhaps a locked mutex, so it gets a new pool.
  static Pool& shared() {
    static Pool* pool = [] {
      pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
      return new Pool;
    }();
    return *pool;
  }

  void run(Loop& loop) {
    if (taken_.exchange(true, std::memory_order_acquire)) {
      loop.work(0);
      return;
    }
    hire(loop.n_members() - 1);
    loop_ = &loop;
    ++generation_;
    if (n_asleep_ > 0) notify(loop_posted_);
    loop.work(0);
    loop_ = nullptr;
    wait_for_helpers(loop);
    taken_.store(false, std::memory_order_release);
  }

 private:
  void hire(int n_helpers) noexcept {
    try {
      for (; n_helpers_ < n_helpers; ++n_helpers_) {
        std::thread(&Pool::help, this, n_helpers_ + 1, generation_.load()).detach();
      }
    } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch)
      // The system allows no more threads. Those that exist take over the work.
    }
  }

  [[noreturn]] void help(int member, std::uint64_t seen) {
#ifdef __linux__
    pthread_setname_np(pthread_self(), "gumfield");
#endif
    const auto is_posted = [&] { return generation_ != seen; };
    for (bool was_needed = true;;) {
      // The system may have woken a helper on its caller's core, which it must then not hold up.
      if (!was_needed || !spin_until(is_posted, std::this_thread::yield)) {
        std::unique_lock lock(mutex_);
        ++n_asleep_;
        loop_posted_.wait(lock, is_posted);
        --n_asleep_;
      }
      seen = generation_;
      // Counted before the loop is looked at, so that the loop outlives this use of it.
      ++n_working_;
      if (Loop* loop = loop_) {
        was_needed = member < loop->n_members();
        if (was_needed) loop->work(member);
      }
      if (--n_working_ == 0 && caller_asleep_) notify(helpers_done_);
    }
  }

  void wait_for_helpers(Loop& loop) {
    const auto are_done = [&] { return n_working_ == 0; };
    if (spin_until(are_done, relax)) return;
    caller_asleep_ = true;
    for (;; loop.poll()) {
      std::unique_lock lock(mutex_);
      if (helpers_done_.wait_for(lock, poll_interval, are_done)) break;
    }
    caller_asleep_ = false;
  }

  // Passing through the mutex keeps the signal from falling between a sleeper's test and its wait.
  void notify(std::condition_variable& sleepers) {
    mutex_.lock();
    mutex_.unlock();
    sleepers.notify_all();
  }

  std::atomic<bool> taken_{false};
  int n_helpers_ = 0;
  std::atomic<Loop*> loop_{nullptr};
  std::atomic<std::uint64_t> generation_{0};
  std::atomic<int> n_working_{0};
  std::atomic<int> n_asleep_{0};
  std::atomic<bool> caller_asleep_{false};
  std::mutex mutex_;
  std::condition_variable loop_posted_;
  std::condition_variable helpers_done_;
};

}  // namespace

Team::Team(int size, Poll poll)
    : size_(std::max(size, 1)),
      root_(this),
      poll_(poll),
      caller_(std::this_thread::get_id()),
      next_poll_(coarse_time() + poll_interval) {}

void Team::run(std::size_t count, const void* body, Invoke invoke) {
  const int n_members = static_cast<int>(std::min<std::size_t>(size_, count));
  if (n_members <= 1) {
    for (std::size_t index = 0; index < count; ++index) {
      check_interrupt();
      invoke(body, index, 0);
    }
    return;
  }
  Loop loop(*this, n_members, count, body, invoke);
  Pool::shared().run(loop);
  loop.rethrow_failure();
}

void Team::check_interrupt() {
  if (should_stop()) throw Interrupted();
}

bool Team::should_stop() {
  Team& root = *root_;
  if (root.stopped_.load(std::memory_order_relaxed)) return true;
  if (root.poll_ == nullptr || std::this_thread::get_id() != root.caller_) return false;
  if (coarse_time() < root.next_poll_) return false;
  root.stopped_ = root.poll_();
  root.next_poll_ = coarse_time() + poll_interval;
  return root.stopped_;
}

}  // namespace gumfield
