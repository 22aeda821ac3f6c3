// Columns binned as in _bins.py, and laid out for histograms.
#pragma once

#include "distinct.h"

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
  Aligned<Group> groups;       // for sums over all the rows
  std::vector<size_t> starts;  // of each row's list of cells, for sums over some of them
  Aligned<uint32_t> lists;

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
  cell.reserve(distinct.value.size());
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

// A column's rows outside its commonest bin, with their cells.
struct Listed {
  uint32_t row, cell;
};

inline std::vector<Listed> list_rows(Bins& bins, const Distinct& distinct, size_t most) {
  const std::vector<uint32_t> cell_of = add_column(bins, distinct, most);
  Bins::Column& column = bins.columns.back();
  std::vector<uint32_t> members(column.end - column.first);
  for (const uint32_t rank : distinct.rank) ++members[cell_of[rank] - column.first];
  const auto commonest = std::max_element(members.begin(), members.end());
  column.commonest += static_cast<uint32_t>(commonest - members.begin());
  std::vector<Listed> listed(distinct.rank.size() - *commonest + 1);
  size_t count = 0;
  for (uint32_t i = 0; i < distinct.rank.size(); ++i) {
    listed[count] = {i, cell_of[distinct.rank[i]]};
    count += listed[count].cell != column.commonest;
  }
  listed.pop_back();
  return listed;
}

// Gives each row room for its list, in whole blocks.
inline void lay_out_lists(Bins& bins, const std::vector<std::vector<Listed>>& listed, size_t rows) {
  bins.starts.resize(rows + 1);
  for (const std::vector<Listed>& column : listed)
    for (const Listed each : column) ++bins.starts[each.row + 1];
  for (size_t i = 0; i < rows; ++i) {
    const size_t blocks = (std::max<size_t>(bins.starts[i + 1], 1) - 1) / Bins::kBlock + 1;
    bins.starts[i + 1] = bins.starts[i] + blocks * Bins::kBlock;
  }
  bins.lists.resize(bins.starts.back());
  for (size_t at = 0; at < bins.lists.size(); ++at)
    bins.lists[at] = static_cast<uint32_t>(bins.cells() + at % Bins::kFillers);
}

inline Bins make_bins(const Rows& rows, const std::vector<Distinct>& distinct, size_t most,
                      bool with_lists) {
  Bins bins;
  std::vector<std::vector<Listed>> listed;
  size_t total = 0;
  for (const Distinct& column : distinct) {
    listed.push_back(list_rows(bins, column, most));
    total += listed.back().size();
  }
  if (with_lists) lay_out_lists(bins, listed, rows.weighted);

  const uint32_t none = static_cast<uint32_t>(rows.weighted);
  std::vector<uint32_t> seen(bins.cells());
  std::vector<size_t> open_group(bins.cells()), next(rows.width), ends = bins.starts;
  bins.groups.reserve(total / Bins::kBlock + bins.cells());
  const auto add = [&](Listed each) {
    const uint32_t place = seen[each.cell]++ % Bins::kBlock;
    if (place == 0) {
      open_group[each.cell] = bins.groups.size();
      bins.groups.push_back({each.cell, {none, none, none, none}});
    }
    bins.groups[open_group[each.cell]].rows[place] = each.row;
    if (with_lists) bins.lists[ends[each.row]++] = each.cell;
  };
  // A stretch of rows at a time, whose lists stay in the cache here, as its values do in a sum.
  constexpr size_t kStretch = 256;
  for (size_t first = 0; first < rows.weighted; first += kStretch)
    for (size_t j = 0; j < rows.width; ++j)
      while (next[j] < listed[j].size() && listed[j][next[j]].row < first + kStretch)
        add(listed[j][next[j]++]);
  return bins;
}

}  // namespace causaljax
