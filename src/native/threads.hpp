// Loops that share their iterations among the cores, and that can be interrupted.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <exception>
#include <thread>

namespace gumfield {

// Thrown out of a kernel whose caller asked it to stop.
struct Interrupted : std::exception {
  const char* what() const noexcept override { return "interrupted"; }
};

// The threads that work on one call: the caller, and helpers from a pool that all calls share.
class Team {
 public:
  // Says whether the call should stop. Only the thread that made the team calls it, and seldom.
  using Poll = bool (*)();

  explicit Team(int size, Poll poll = nullptr);

  // The most threads that a loop uses.
  int size() const { return size_; }

  // A team of the calling thread alone, which stops when this one does. It serves for work inside
  // an iteration of this team's loop, and for work that is too small to share.
  Team alone() { return Team(*root_, Alone{}); }

  // Calls `body(index, member)` for each index below `count`, and returns when all are done.
  //
  // `member` is below `size()`, and no two iterations run at once with the same one, so it can
  // select scratch space. Each member starts on the same stretch of indices in every loop, which
  // keeps its data in its cache, and then helps the others. While another call has the pool, the
  // caller works alone. The first exception that an iteration throws is thrown from here.
  template <class Body>
  void for_each(std::size_t count, const Body& body) {
    run(count, &body, [](const void* erased, std::size_t index, int member) {
      (*static_cast<const Body*>(erased))(index, member);
    });
  }

  // Throws `Interrupted` if the call should stop. Loops do this between iterations, so only an
  // iteration that can take a good part of a second needs to. Any member may call it.
  void check_interrupt();

 private:
  struct Alone {};
  using Invoke = void (*)(const void* body, std::size_t index, int member);
  friend class Loop;

  Team(Team& root, Alone /*tag*/) : size_(1), root_(&root) {}
  void run(std::size_t count, const void* body, Invoke invoke);
  bool should_stop();

  int size_;
  Team* root_;
  Poll poll_ = nullptr;
  std::thread::id caller_;
  std::chrono::nanoseconds next_poll_{};
  std::atomic<bool> stopped_{false};
};

}  // namespace gumfield
