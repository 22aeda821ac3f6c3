// The rows of one fit, and each column's distinct values.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>
#include <vector>

namespace causaljax {

using std::size_t;

// A vector load that straddles two cache lines costs twice as much.
template <typename Value>
struct OnCacheLines {
  using value_type = Value;
  static constexpr std::align_val_t kLine{64};

  OnCacheLines() = default;
  template <typename Other>
  OnCacheLines(const OnCacheLines<Other>&) {}
  Value* allocate(size_t n) { return static_cast<Value*>(operator new(n * sizeof(Value), kLine)); }
  void deallocate(Value* values, size_t) { operator delete(values, kLine); }
  bool operator==(const OnCacheLines&) const { return true; }
  bool operator!=(const OnCacheLines&) const { return false; }
};

using Numbers = std::vector<double, OnCacheLines<double>>;

// Those with weight come first, so that the others cost nothing but their predictions.
struct Rows {
  size_t count = 0, weighted = 0, width = 0;
  std::vector<size_t> source;  // each row's place in the input
  Numbers columns, response, weight, held_out, start;
  double total = 0;
  bool single = false;  // the input is float32, which must be able to hold a cut

  size_t stride() const { return (count + 7) / 8 * 8; }
  const double* column(size_t j) const { return columns.data() + j * stride(); }
};

template <typename Real>
Rows gather_rows(const Real* x, const Real* response, const Real* weight, const Real* held_out,
                 const Real* start, size_t count, size_t width) {
  // Padding repeats the first row with no weight, and so needs no predictions of its own.
  const auto is_padding = [&](size_t i) {
    return weight[i] == 0 && held_out[i] == 0 && start[i] == start[0] &&
           std::equal(x, x + width, x + i * width);
  };
  while (count > 1 && is_padding(count - 1)) --count;
  Rows rows;
  rows.count = count;
  rows.width = width;
  rows.single = sizeof(Real) == sizeof(float);
  for (size_t i = 0; i < count; ++i)
    if (weight[i] > 0) rows.source.push_back(i);
  rows.weighted = rows.source.size();
  for (size_t i = 0; i < count; ++i)
    if (!(weight[i] > 0)) rows.source.push_back(i);
  rows.columns.resize(rows.stride() * width);
  for (size_t i = 0; i < count; ++i) {
    const size_t from = rows.source[i];
    for (size_t j = 0; j < width; ++j) rows.columns[j * rows.stride() + i] = x[from * width + j];
    rows.response.push_back(response[from]);
    rows.weight.push_back(weight[from]);
    rows.held_out.push_back(held_out[from]);
    rows.start.push_back(start[from]);
    rows.total += weight[from];
  }
  return rows;
}

// Sorting is undefined with a NaN, so this does not rely on the caller's checks.
inline bool usable(const Rows& rows) {
  const auto finite = [](double value) { return std::isfinite(value); };
  return rows.width > 0 && rows.total > 0 && finite(rows.total) &&
         std::all_of(rows.columns.begin(), rows.columns.end(), finite);
}

// Of the weighted rows, in increasing order.
struct Distinct {
  Numbers value, mass;
  std::vector<uint32_t> rank;  // by row
};

// For each row an earlier one of equal value, if a small table remembers one, or else itself.
// Most columns have few values, so few rows are left to sort.
inline std::vector<uint32_t> earlier_equals(const double* column, size_t count) {
  constexpr int kBits = 10;
  uint32_t last_seen[1 << kBits]{};
  std::vector<uint32_t> equal(count);
  for (uint32_t i = 0; i < count; ++i) {
    uint64_t key;
    std::memcpy(&key, column + i, sizeof key);
    uint32_t& seen = last_seen[(key ^ key >> 32) * 0x9e3779b97f4a7c15 >> (64 - kBits)];
    if (column[seen] != column[i]) seen = i;
    equal[i] = seen;
  }
  return equal;
}

inline Distinct find_distinct(const Rows& rows, size_t j) {
  const double* column = rows.column(j);
  const std::vector<uint32_t> equal = earlier_equals(column, rows.weighted);
  std::vector<std::pair<double, uint32_t>> sorted;
  for (uint32_t i = 0; i < rows.weighted; ++i)
    if (equal[i] == i) sorted.emplace_back(column[i], i);
  std::sort(sorted.begin(), sorted.end(),
            [](const auto& a, const auto& b) { return a.first < b.first; });
  Distinct found;
  found.rank.resize(rows.weighted);
  for (const auto& [value, i] : sorted) {
    if (found.value.empty() || value != found.value.back()) found.value.push_back(value);
    found.rank[i] = static_cast<uint32_t>(found.value.size() - 1);
  }
  found.mass.resize(found.value.size());
  for (size_t i = 0; i < rows.weighted; ++i)
    found.mass[found.rank[i] = found.rank[equal[i]]] += rows.weight[i];
  return found;
}

}  // namespace causaljax
