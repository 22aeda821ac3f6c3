// The rows of one fit.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace causaljax {

using std::size_t;

// A vector load that straddles two cache lines costs twice as much. And the first touch of a large
// array is several times as fast in huge pages.
template <typename Value>
struct OnCacheLines {
  using value_type = Value;
  static constexpr size_t kLine = 64, kHugePage = 1 << 21;

  OnCacheLines() = default;
  template <typename Other>
  OnCacheLines(const OnCacheLines<Other>&) {}
  static bool is_huge(size_t n) { return n * sizeof(Value) >= 2 * kHugePage; }
  static std::align_val_t alignment(size_t n) {
    return std::align_val_t{is_huge(n) ? kHugePage : kLine};
  }
  Value* allocate(size_t n) {
    void* values = operator new(n * sizeof(Value), alignment(n));
#ifdef MADV_HUGEPAGE
    if (is_huge(n)) madvise(values, n * sizeof(Value), MADV_HUGEPAGE);
#endif
    return static_cast<Value*>(values);
  }
  void deallocate(Value* values, size_t n) { operator delete(values, alignment(n)); }
  bool operator==(const OnCacheLines&) const { return true; }
  bool operator!=(const OnCacheLines&) const { return false; }
};

template <typename Value>
using Aligned = std::vector<Value, OnCacheLines<Value>>;
using Numbers = Aligned<double>;

// Those with weight come first, so that the others cost nothing but their predictions.
struct Rows {
  size_t count = 0, weighted = 0, width = 0;
  std::vector<size_t> source;  // each row's place in the input
  Numbers columns, response, weight, held_out;
  std::vector<Numbers> starts;  // for each forest, the values before its first tree
  double total = 0;
  bool single = false;  // the input is float32, which must be able to hold a cut

  size_t stride() const { return (count + 7) / 8 * 8; }
  const double* column(size_t j) const { return columns.data() + j * stride(); }
};

template <typename Real>
Rows gather_rows(const Real* x, const Real* response, const Real* weight, const Real* held_out,
                 const Real* starts, size_t forests, size_t given, size_t width) {
  size_t count = given;
  // Padding repeats the first row with no weight, and so needs no predictions of its own.
  const auto is_padding = [&](size_t i) {
    for (size_t k = 0; k < forests; ++k)
      if (starts[k * given + i] != starts[k * given]) return false;
    return weight[i] == 0 && held_out[i] == 0 && std::equal(x, x + width, x + i * width);
  };
  while (count > 1 && is_padding(count - 1)) --count;
  Rows rows;
  rows.count = count;
  rows.width = width;
  rows.starts.resize(forests);
  rows.single = sizeof(Real) == sizeof(float);
  for (size_t i = 0; i < count; ++i)
    if (weight[i] > 0) rows.source.push_back(i);
  rows.weighted = rows.source.size();
  for (size_t i = 0; i < count; ++i)
    if (!(weight[i] > 0)) rows.source.push_back(i);
  rows.columns.resize(rows.stride() * width);
  // Eight rows at a time fill one cache line of each column.
  for (size_t first = 0; first < count; first += 8)
    for (size_t j = 0; j < width; ++j)
      for (size_t i = first; i < std::min(first + 8, count); ++i)
        rows.columns[j * rows.stride() + i] = x[rows.source[i] * width + j];
  for (const size_t from : rows.source) {
    rows.response.push_back(response[from]);
    rows.weight.push_back(weight[from]);
    rows.held_out.push_back(held_out[from]);
    for (size_t k = 0; k < forests; ++k) rows.starts[k].push_back(starts[k * given + from]);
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

}  // namespace causaljax
