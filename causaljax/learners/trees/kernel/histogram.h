// Sums over the rows in or below each bin.
#pragma once

#include <cstring>

#include "bins.h"

namespace causaljax {

struct alignas(16) Pair {
  double sum = 0, mass = 0;
};

inline Pair operator+(Pair a, Pair b) { return {a.sum + b.sum, a.mass + b.mass}; }
inline Pair operator-(Pair a, Pair b) { return {a.sum - b.sum, a.mass - b.mass}; }

// Calls store(cell, running sum within its column), and empties `slots`. Each column sums to
// `total`.
template <typename Value, typename Store>
void cumulate(const Bins& bins, Value* slots, Value total, Store store) {
  // Up to the commonest bin from either end, two bins a step to halve the chain of additions.
  for (const auto [first, commonest, end] : bins.columns) {
    Value run{};
    size_t cell = first;
    for (; cell + 1 < commonest; cell += 2) {
      const Value one = slots[cell], two = one + slots[cell + 1];
      store(cell, run + one);
      store(cell + 1, run = run + two);
    }
    if (cell < commonest) store(cell, run + slots[cell]);
    store(end - 1, run = total);
    for (cell = end - 1; cell > commonest + 1; cell -= 2) {
      const Value one = slots[cell], two = one + slots[cell - 1];
      store(cell - 1, run - one);
      store(cell - 2, run = run - two);
    }
    if (cell > commonest) store(cell - 1, run - slots[cell]);
  }
  std::fill(slots, slots + bins.cells(), Value{});
}

// Of one number for each weighted row, with a zero after them.
class WholeHistogram {
 public:
  explicit WholeHistogram(const Bins& bins) : bins_(bins), slots_(bins.cells()) {}

  void operator()(const Numbers& by_row, double* running) {
    const double* values = by_row.data();
    const size_t count = by_row.size();
    double *slots = slots_.data(), total = 0;
#pragma omp simd reduction(+ : total)
    for (size_t i = 0; i < count; ++i) total += values[i];
    for (const auto& [cell, rows] : bins_.groups)
      slots[cell] += (values[rows[0]] + values[rows[1]]) + (values[rows[2]] + values[rows[3]]);
    cumulate(bins_, slots, total, [running](size_t cell, double sum) { running[cell] = sum; });
  }

 private:
  const Bins& bins_;
  Numbers slots_;
};

// Of the residuals and the weights in one leaf.
class LeafHistogram {
 public:
  LeafHistogram(const Rows& rows, const Bins& bins)
      : rows_(rows),
        bins_(bins),
        slots_(bins.cells() + Bins::kFillers),
        running_(bins.cells()),
        inside_(rows.stride()),
        members_(rows.stride() + 8) {}

  void operator()(const double* residuals, const double* leaves, double leaf, double* sums,
                  double* mass) {
    const size_t count = find_members(leaves, leaf), *starts = bins_.starts.data();
    const uint32_t *members = members_.data(), *lists = bins_.lists.data();
    const double* weight = rows_.weight.data();
    Pair *slots = slots_.data(), *running = running_.data(), total;
    const auto add = [slots](const uint32_t* block, Pair own) {
      for (size_t k = 0; k < Bins::kBlock; ++k) slots[block[k]] = slots[block[k]] + own;
    };
    const bool one_block = bins_.lists.size() == Bins::kBlock * rows_.weighted;
    const bool are_far = bins_.lists.size() > kCached;
    for (size_t k = 0; k < count; ++k) {
      if (are_far && k + 2 * kAhead < count) {
        const size_t later = members[k + 2 * kAhead], sooner = members[k + kAhead];
        prefetch(starts + later), prefetch(residuals + later), prefetch(weight + later);
        prefetch(lists + starts[sooner]), prefetch(lists + starts[sooner + 1] - 1);
      }
      const size_t i = members[k];
      const Pair own{residuals[i], weight[i]};
      total = total + own;
      if (one_block)
        add(lists + Bins::kBlock * i, own);
      else
        for (size_t at = starts[i]; at < starts[i + 1]; at += Bins::kBlock) add(lists + at, own);
    }
    cumulate(bins_, slots, total, [running](size_t cell, Pair sum) { running[cell] = sum; });
    for (size_t cell = 0, cells = bins_.cells(); cell < cells; ++cell) {
      sums[cell] = running[cell].sum;
      mass[cell] = running[cell].mass;
    }
  }

 private:
  // With longer lists than this, those of the rows a little ahead are asked for early.
  static constexpr size_t kCached = 1 << 17, kAhead = 12;

  // For each pattern of eight flags: the places of those that are set, and how many are.
  struct Patterns {
    uint32_t places[256][8]{};
    uint8_t count[256]{};

    constexpr Patterns() {
      for (uint32_t flags = 0; flags < 256; ++flags)
        for (uint32_t place = 0; place < 8; ++place)
          if (flags >> place & 1) places[flags][count[flags]++] = place;
    }
  };

  size_t find_members(const double* leaves, double leaf) {
    alignas(64) static constexpr Patterns kPatterns;
    const size_t rows = rows_.weighted;
    uint8_t* inside = inside_.data();
    uint32_t* members = members_.data();
#pragma omp simd
    for (size_t i = 0; i < rows; ++i) inside[i] = leaves[i] == leaf;
    size_t count = 0;
    for (size_t first = 0; first < rows; first += 8) {
      uint64_t bytes;  // JAX runs on little-endian machines only
      std::memcpy(&bytes, inside + first, 8);
      const size_t flags = bytes * 0x0102040810204080 >> 56;
#pragma omp simd
      for (size_t k = 0; k < 8; ++k)
        members[count + k] = static_cast<uint32_t>(first) + kPatterns.places[flags][k];
      count += kPatterns.count[flags];
    }
    return count;
  }

  const Rows& rows_;
  const Bins& bins_;
  std::vector<Pair> slots_, running_;
  std::vector<uint8_t> inside_;
  std::vector<uint32_t> members_;
};

}  // namespace causaljax
