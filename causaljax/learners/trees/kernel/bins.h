// Columns binned as in _bins.py, and laid out for histograms.
#pragma once

#include "rows.h"

namespace causaljax {

// The columns' bins lie end to end, as the cells of one histogram. The rows in each column's
// commonest bin are not listed, since subtraction supplies their sum.
struct Bins {
  static constexpr uint32_t kBlock = 4;
  static constexpr uint32_t kFillers = 16;  // cells after the last, which complete a row's blocks

  struct Column {
    uint32_t first, commonest, end;
  };
  // Some rows of one cell. The row after the last completes a group, and must have a value of zero.
  struct Group {
    uint32_t cell, rows[kBlock];
  };

  std::vector<Column> columns;
  std::vector<uint32_t> column_of;
  Numbers lowest, highest;
  std::vector<Group> groups;   // for sums over all the rows
  std::vector<size_t> starts;  // of each row's list of cells, for sums over some of them
  std::vector<uint32_t> lists;

  size_t cells() const { return column_of.size(); }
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

inline Bins make_bins(const Rows& rows, const std::vector<Distinct>& distinct, size_t most,
                      bool with_lists) {
  Bins bins;
  std::vector<std::vector<uint32_t>> cell_of;
  for (const Distinct& column : distinct) cell_of.push_back(add_column(bins, column, most));

  std::vector<uint32_t> members(bins.cells());
  for (size_t j = 0; j < rows.width; ++j)
    for (const uint32_t rank : distinct[j].rank) ++members[cell_of[j][rank]];
  size_t listed = 0;
  for (Bins::Column& column : bins.columns) {
    for (uint32_t cell = column.first; cell < column.end; ++cell)
      if (members[cell] > members[column.commonest]) column.commonest = cell;
    listed += rows.weighted - members[column.commonest];
  }

  const uint32_t none = static_cast<uint32_t>(rows.weighted);
  std::vector<uint32_t> seen(bins.cells()), own(rows.width);
  std::vector<size_t> open_group(bins.cells());
  bins.groups.reserve(listed / Bins::kBlock + bins.cells());
  bins.lists.reserve(with_lists ? listed + Bins::kBlock * rows.weighted : 0);
  bins.starts.push_back(0);
  for (uint32_t i = 0; i < rows.weighted; ++i) {
    size_t count = 0;
    for (size_t j = 0; j < rows.width; ++j) {
      own[count] = cell_of[j][distinct[j].rank[i]];
      count += own[count] != bins.columns[j].commonest;
    }
    for (size_t k = 0; k < count; ++k) {
      const uint32_t cell = own[k], place = seen[cell]++ % Bins::kBlock;
      if (place == 0) {
        open_group[cell] = bins.groups.size();
        bins.groups.push_back({cell, {none, none, none, none}});
      }
      bins.groups[open_group[cell]].rows[place] = i;
    }
    if (!with_lists) continue;
    std::vector<uint32_t>& lists = bins.lists;
    lists.insert(lists.end(), own.begin(), own.begin() + count);
    while (lists.size() % Bins::kBlock || lists.size() == bins.starts.back())
      lists.push_back(static_cast<uint32_t>(bins.cells() + lists.size() % Bins::kFillers));
    bins.starts.push_back(lists.size());
  }
  return bins;
}

}  // namespace causaljax
