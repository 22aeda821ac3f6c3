// Sums over the rows in or below each bin.
#pragma once

#include "bins.h"

namespace causaljax {

struct alignas(16) Pair {
  double sum = 0, mass = 0;
};

inline Pair operator+(Pair a, Pair b) { return {a.sum + b.sum, a.mass + b.mass}; }
inline Pair operator-(Pair a, Pair b) { return {a.sum - b.sum, a.mass - b.mass}; }

// Of numbers or of pairs. It is empty between one `cumulate` and the next `add`.
template <typename Value>
class Histogram {
 public:
  explicit Histogram(const Bins& bins) : bins_(bins), slots_(bins.slots()) {}

  // Adds value(row(k)) to the cells of that row, for each k below `count`.
  template <typename Row, typename Of>
  void add(size_t count, Row row, Of value) {
    if (bins_.small.empty())
      add_lists(bins_.large, count, row, value);
    else
      add_lists(bins_.small, count, row, value);
  }

  // Calls store(cell, running sum within its column). Every column sums to `total`.
  template <typename Store>
  void cumulate(Value total, Store store) {
    Value* slots = slots_.data();
    const Value* spare = slots + bins_.first_spare();
    for (const uint32_t cell : bins_.busy)
      for (uint32_t turn = 0; turn < Bins::kTurns; ++turn) slots[cell] = slots[cell] + *spare++;
    // Up to the commonest bin from either end, two bins a step to halve the chain of additions.
    for (const auto [first, commonest, end] : bins_.columns) {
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
    std::fill(slots_.begin(), slots_.end(), Value{});
  }

 private:
  template <typename Cell, typename Row, typename Of>
  void add_lists(const std::vector<Cell>& lists, size_t count, Row row, Of value) {
    Value* slots = slots_.data();
    const size_t* starts = bins_.starts.data();
    const Cell* cells = lists.data();
    const auto add_block = [slots](const Cell* block, Value amount) {
      for (size_t k = 0; k < Bins::kBlock; ++k) slots[block[k]] = slots[block[k]] + amount;
    };
    if (lists.size() == Bins::kBlock * (bins_.starts.size() - 1)) {
      for (size_t k = 0; k < count; ++k) add_block(cells + Bins::kBlock * row(k), value(row(k)));
      return;
    }
    for (size_t k = 0; k < count; ++k) {
      const size_t i = row(k);
      const Value amount = value(i);
      for (size_t at = starts[i], end = starts[i + 1]; at < end; at += Bins::kBlock)
        add_block(cells + at, amount);
    }
  }

  const Bins& bins_;
  std::vector<Value> slots_;
};

// Into `running`, over all the weighted rows.
inline void cumulate_all(Histogram<double>& histogram, const double* values, size_t count,
                         double* running) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (size_t i = 0; i < count; ++i) total += values[i];
  histogram.add(count, [](size_t i) { return i; }, [values](size_t i) { return values[i]; });
  histogram.cumulate(total, [running](size_t cell, double sum) { running[cell] = sum; });
}

}  // namespace causaljax
