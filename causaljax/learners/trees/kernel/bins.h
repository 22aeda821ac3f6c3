// Columns binned as in _bins.py, and stored by row for histograms.
#pragma once

#include "rows.h"

namespace causaljax {

// The columns' bins lie end to end, as the cells of one histogram. A row lists its cells in blocks,
// but for each column's commonest, which subtraction supplies.
struct Bins {
  static constexpr size_t kBlock = 4;
  // An addition waits for the last one to its cell, so rows take turns among a busy cell's spares.
  static constexpr uint32_t kTurns = 4, kFillers = 16;

  struct Column {
    uint32_t first, commonest, end;
  };

  std::vector<Column> columns;
  std::vector<uint32_t> column_of;
  Numbers lowest, highest;
  std::vector<uint32_t> busy;   // each has kTurns spares, after the cells and the fillers
  std::vector<size_t> starts;   // of each row's list
  std::vector<uint16_t> small;  // the lists, if every cell's number fits
  std::vector<uint32_t> large;

  size_t cells() const { return column_of.size(); }
  size_t first_spare() const { return cells() + kFillers; }
  size_t slots() const { return first_spare() + kTurns * busy.size(); }
};

// The most bins that one column may have.
inline size_t bins_each(const Rows& rows, const std::vector<Distinct>& distinct, size_t each,
                        bool shared) {
  if (!shared) return each;
  std::vector<int64_t> needs;
  for (size_t j = 0; j < rows.width; ++j) {
    const double* column = rows.column(j);
    if (std::any_of(column, column + rows.count, [](double value) { return value != 0; }))
      needs.push_back(static_cast<int64_t>(distinct[j].value.size()));
  }
  std::sort(needs.begin(), needs.end());
  int64_t left = static_cast<int64_t>(each * needs.size()), most = 1;
  for (size_t k = 0; k < needs.size(); left -= needs[k++])
    most = std::max(most, left / static_cast<int64_t>(needs.size() - k));
  return static_cast<size_t>(most);
}

// Adds the bins of one column, and returns the cell of each of its distinct values.
inline std::vector<uint32_t> add_column(Bins& bins, const Distinct& distinct, size_t most) {
  double total = 0, through = 0, last = 0;
  for (const double mass : distinct.mass) total += mass;
  const double half = static_cast<double>((most - 1) / 2);
  std::vector<uint32_t> cell;
  for (size_t k = 0; k < distinct.value.size(); ++k) {
    through += distinct.mass[k];
    const double position = (2 * through - distinct.mass[k] - total) / total;
    const double bin = std::clamp(half + std::nearbyint(position * (half + 0.5)), 0.0,
                                  static_cast<double>(most - 1));
    if (k == 0 || distinct.value.size() <= most || bin != last) {
      bins.column_of.push_back(static_cast<uint32_t>(bins.columns.size()));
      bins.lowest.push_back(distinct.value[k]);
      bins.highest.push_back(0);
    }
    bins.highest.back() = distinct.value[k];
    cell.push_back(static_cast<uint32_t>(bins.cells() - 1));
    last = bin;
  }
  bins.columns.push_back({cell.front(), cell.front(), cell.back() + 1});
  return cell;
}

inline Bins make_bins(const Rows& rows, const std::vector<Distinct>& distinct, size_t most) {
  Bins bins;
  std::vector<std::vector<uint32_t>> cell_of;
  for (const Distinct& column : distinct) cell_of.push_back(add_column(bins, column, most));

  std::vector<size_t> members(bins.cells());
  for (size_t j = 0; j < rows.width; ++j)
    for (const uint32_t rank : distinct[j].rank) ++members[cell_of[j][rank]];
  size_t listed = 0;
  for (Bins::Column& column : bins.columns) {
    for (uint32_t cell = column.first; cell < column.end; ++cell)
      if (members[cell] > members[column.commonest]) column.commonest = cell;
    listed += rows.weighted - members[column.commonest];
  }
  std::vector<uint32_t> spare(bins.cells());
  for (uint32_t cell = 0; cell < bins.cells(); ++cell) {
    if (16 * members[cell] < listed || cell == bins.columns[bins.column_of[cell]].commonest)
      continue;
    spare[cell] = static_cast<uint32_t>(bins.slots());
    bins.busy.push_back(cell);
  }

  std::vector<uint32_t>& lists = bins.large;
  lists.reserve(listed + Bins::kBlock * rows.weighted);
  for (uint32_t i = 0; i < rows.weighted; ++i) {
    bins.starts.push_back(lists.size());
    for (size_t j = 0; j < rows.width; ++j) {
      const uint32_t cell = cell_of[j][distinct[j].rank[i]];
      if (cell != bins.columns[j].commonest)
        lists.push_back(spare[cell] ? spare[cell] + i % Bins::kTurns : cell);
    }
    while (lists.size() % Bins::kBlock || lists.size() == bins.starts.back())
      lists.push_back(static_cast<uint32_t>(bins.cells() + lists.size() % Bins::kFillers));
  }
  bins.starts.push_back(lists.size());
  if (bins.slots() <= UINT16_MAX) {
    bins.small.assign(lists.begin(), lists.end());
    lists = {};
  }
  return bins;
}

}  // namespace causaljax
