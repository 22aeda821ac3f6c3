// Each column's distinct values.
#pragma once

#include "instructions.h"
#include "rows.h"

namespace causaljax {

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

// A row, with the leading bits of its value as a number that never falls as the value rises.
struct Keyed {
  uint32_t key, row;
};

inline Keyed keyed(double value, uint32_t row) {
  uint64_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  const uint32_t leading = static_cast<uint32_t>(bits >> 32), sign = 0x80000000;
  return {leading ^ (leading & sign ? ~uint32_t{0} : sign), row};
}

// By a radix sort of the keys, which leaves only rows with equal keys to be compared.
inline void sort_by_value(std::vector<Keyed>& rows, const double* column) {
  const auto lower = [column](Keyed a, Keyed b) { return column[a.row] < column[b.row]; };
  constexpr uint32_t kDigits = 256;
  if (rows.size() < kDigits / 2) return std::sort(rows.begin(), rows.end(), lower);
  std::vector<Keyed> moved(rows.size());
  uint32_t places[4][kDigits]{};
  for (const Keyed each : rows)
    for (int byte = 0; byte < 4; ++byte) ++places[byte][(each.key >> 8 * byte) % kDigits];
  for (int byte = 0; byte < 4; ++byte) {
    uint32_t before = 0;
    for (uint32_t& place : places[byte]) before += std::exchange(place, before);
    for (const Keyed each : rows) moved[places[byte][(each.key >> 8 * byte) % kDigits]++] = each;
    rows.swap(moved);
  }
  for (auto first = rows.begin(), end = first; first != rows.end(); first = end) {
    while (end != rows.end() && end->key == first->key) ++end;
    if (end - first > 1) std::sort(first, end, lower);
  }
}

// Fills `found` and returns true if the column has both zeros and ones, and nothing else.
inline bool find_indicator(const Rows& rows, const double* column, Distinct& found) {
  const size_t count = rows.weighted;
  const double* weight = rows.weight.data();
  uint32_t* rank = found.rank.data();
  if (column[0] != 0 && column[0] != 1) return false;
  double zeros = 0, ones = 0, others = 0;
  vectorised([&] {
    double at_zero = 0, at_one = 0, elsewhere = 0;
#pragma omp simd reduction(+ : at_zero, at_one, elsewhere)
    for (size_t i = 0; i < count; ++i) {
      const double value = column[i], own = weight[i];
      rank[i] = value == 1;
      at_zero += value == 0 ? own : 0;
      at_one += value == 1 ? own : 0;
      elsewhere += (value != 0) & (value != 1) ? own : 0;
    }
    zeros = at_zero, ones = at_one, others = elsewhere;
  });
  if (others > 0 || zeros == 0 || ones == 0) return false;
  found.value = {0, 1};
  found.mass = {zeros, ones};
  return true;
}

inline Distinct find_distinct(const Rows& rows, size_t j) {
  const double* column = rows.column(j);
  Distinct found;
  found.rank.resize(rows.weighted);
  if (find_indicator(rows, column, found)) return found;
  const std::vector<uint32_t> equal = earlier_equals(column, rows.weighted);
  std::vector<Keyed> sorted;
  sorted.reserve(rows.weighted);
  for (uint32_t i = 0; i < rows.weighted; ++i)
    if (equal[i] == i) sorted.push_back(keyed(column[i], i));
  sort_by_value(sorted, column);
  found.value.reserve(sorted.size());
  for (const Keyed each : sorted) {
    const double value = column[each.row];
    if (found.value.empty() || value != found.value.back()) found.value.push_back(value);
    found.rank[each.row] = static_cast<uint32_t>(found.value.size() - 1);
  }
  found.mass.resize(found.value.size());
  for (size_t i = 0; i < rows.weighted; ++i)
    found.mass[found.rank[i] = found.rank[equal[i]]] += rows.weight[i];
  return found;
}

}  // namespace causaljax
