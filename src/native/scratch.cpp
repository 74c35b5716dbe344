#include "scratch.hpp"

#include <sys/mman.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <new>
#include <utility>

#if defined(__SANITIZE_ADDRESS__)
#define GUMFIELD_KEEPS_NOTHING
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define GUMFIELD_KEEPS_NOTHING
#endif
#endif

namespace gumfield {
namespace {

// The most that all threads together keep. That serves a map of 4096² sites with any K.
#ifdef GUMFIELD_KEEPS_NOTHING
constexpr std::size_t most_kept_bytes = 0;  // A block that is larger than asked for hides overruns.
#else
constexpr std::size_t most_kept_bytes = std::size_t{1} << 28;
#endif
constexpr std::size_t cache_line = 64;
constexpr std::size_t huge_page = std::size_t{1} << 21;

std::atomic<std::size_t> kept_bytes{0};

struct Block {
  void* data = nullptr;
  std::size_t n_bytes = 0;
};

Block allocate(std::size_t n_bytes) {
  const bool is_huge = n_bytes >= huge_page;
  void* data = nullptr;
  if (posix_memalign(&data, is_huge ? huge_page : cache_line, n_bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (is_huge) madvise(data, n_bytes, MADV_HUGEPAGE);
#endif
  return {data, n_bytes};
}

// The blocks that one thread has finished with. There is room for more than a kernel uses at once.
class IdleBlocks {
 public:
  IdleBlocks() = default;
  IdleBlocks(const IdleBlocks&) = delete;
  IdleBlocks& operator=(const IdleBlocks&) = delete;
  ~IdleBlocks() {
    for (Block& block : blocks_) std::free(remove(block).data);
  }

  // The smallest block that is large enough. If there is none, a new one replaces the largest, so
  // that calls of growing size leave no trail of blocks behind.
  Block take(std::size_t n_bytes) {
    Block* best = nullptr;
    Block* largest = blocks_.data();
    for (Block& block : blocks_) {
      if (block.n_bytes >= n_bytes && (best == nullptr || block.n_bytes < best->n_bytes)) {
        best = &block;
      }
      if (block.n_bytes > largest->n_bytes) largest = &block;
    }
    if (best != nullptr) return remove(*best);
    std::free(remove(*largest).data);
    return allocate(n_bytes);
  }

  void keep(Block returned) {
    if (kept_bytes.fetch_add(returned.n_bytes) + returned.n_bytes <= most_kept_bytes) {
      for (Block& block : blocks_) {
        if (block.data == nullptr) {
          block = returned;
          return;
        }
      }
    }
    std::free(remove(returned).data);
  }

 private:
  static Block remove(Block& block) {
    kept_bytes -= block.n_bytes;
    return std::exchange(block, {});
  }

  std::array<Block, 16> blocks_{};
};

thread_local IdleBlocks idle_blocks;

}  // namespace

ScratchBytes::ScratchBytes(std::size_t n_bytes) {
  if (n_bytes == 0) return;
  const Block block = idle_blocks.take(n_bytes);
  data_ = block.data;
  n_bytes_ = block.n_bytes;
}

ScratchBytes::~ScratchBytes() {
  if (data_ != nullptr) idle_blocks.keep({data_, n_bytes_});
}

}  // namespace gumfield
