// One tree's splits, chosen best-first as in _tree.py.
#pragma once

#include <cstring>
#include <limits>

#include "histogram.h"

namespace causaljax {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Split k sends the rows of `leaf` whose `column` is above `cut` to leaf k + 1.
struct Split {
  int32_t leaf = 0, column = 0;
  double cut = kInfinity, gain = 0;
};

// Leaves are held as doubles, so that a loop over them has lanes of one width.
inline void route(const Rows& rows, const Split& split, size_t k, double* leaves) {
  const double* column = rows.column(split.column);
  const double cut = split.cut, from = split.leaf, to = static_cast<double>(k + 1);
  const size_t count = rows.count;
  if (k == 0) {
#pragma omp simd
    for (size_t i = 0; i < count; ++i) leaves[i] = column[i] > cut ? 1 : 0;
    return;
  }
#pragma omp simd
  for (size_t i = 0; i < count; ++i)
    leaves[i] = (leaves[i] == from) & (column[i] > cut) ? to : leaves[i];
}

// Gains that are equal but for rounding are a tie, which goes to the first.
inline size_t first_best(const double* gains, size_t count, double best) {
  static const int64_t slack = static_cast<int64_t>(std::pow(kEpsilon, -0.3));
  int64_t key;
  std::memcpy(&key, &best, sizeof key);
  key = std::max<int64_t>(key - slack, 0);
  std::memcpy(&best, &key, sizeof key);
  size_t at = 0;
  for (constexpr size_t kRun = 64; at + kRun < count; at += kRun) {
    int64_t found = 0;
#pragma omp simd reduction(| : found)
    for (size_t k = 0; k < kRun; ++k) found |= gains[at + k] >= best ? 1 : 0;
    if (found) break;
  }
  while (at + 1 < count && !(gains[at] >= best)) ++at;
  return at;
}

class Grower {
 public:
  Grower(const Rows& rows, const Bins& bins, size_t splits, double min_leaf)
      : rows_(rows),
        bins_(bins),
        splits_(splits),
        dust_(std::pow(kEpsilon, 0.9) * static_cast<double>(rows.width) * rows.total),
        least_(std::max(min_leaf - dust_, dust_)),
        whole_(bins),
        of_leaf_(rows, bins),
        nodes_(splits, {Numbers(bins.cells()), Numbers(bins.cells()), 0}),
        all_mass_(bins.cells()),
        gains_(bins.cells()),
        best_gains_(splits) {
    Numbers weights(rows.weighted + 1);
    std::copy_n(rows.weight.begin(), rows.weighted, weights.begin());
    whole_(weights, all_mass_.data());
  }

  // Fits the weighted `residuals`, and leaves each row's leaf in `leaves`.
  void grow(const Numbers& residuals, Split* made, double* leaves) {
    whole_(residuals, nodes_[0].sums.data());
    std::fill(best_gains_.begin(), best_gains_.end(), 0.0);
    find_cut(0, all_mass_.data());
    for (size_t k = 0; k < splits_; ++k) {
      const double best = *std::max_element(best_gains_.begin(), best_gains_.end());
      const size_t leaf = first_best(best_gains_.data(), splits_, best);
      const double* mass = k == 0 ? all_mass_.data() : nodes_[leaf].mass.data();
      made[k] = best > 0 ? split_of(leaf, mass) : Split{};
      route(rows_, made[k], k, leaves);
      if (best > 0 && k + 1 < splits_) divide(leaf, k + 1, mass, residuals.data(), leaves);
    }
  }

 private:
  struct Node {
    Numbers sums, mass;  // over the leaf's rows in or below each bin
    size_t cell;         // the last one on the left of its best cut
  };

  void find_cut(size_t leaf, const double* mass) {
    const size_t cells = bins_.cells();
    const double* sums = nodes_[leaf].sums.data();
    const double sum = sums[cells - 1], total = mass[cells - 1], least = least_;
    double *gains = gains_.data(), best = 0;
#pragma omp simd reduction(max : best)
    for (size_t c = 0; c < cells; ++c) {
      const double left = mass[c], right = total - left, gap = sums[c] * total - sum * left;
      const double gain = gap * gap / (left * right * total);
      gains[c] = (left >= least) & (right >= least) ? gain : 0;
      best = gains[c] > best ? gains[c] : best;
    }
    nodes_[leaf].cell = first_best(gains, cells, best);
    best_gains_[leaf] = gains[nodes_[leaf].cell];
  }

  // Midway to the next bin in which the leaf has rows.
  Split split_of(size_t leaf, const double* mass) const {
    const size_t cell = nodes_[leaf].cell, column = bins_.column_of[cell];
    size_t next = cell;
    while (next + 1 < bins_.columns[column].end && !(mass[next] > mass[cell] + dust_)) ++next;
    const double below = bins_.highest[cell], above = bins_.lowest[next];
    double midway = (below + above) / 2;
    if (rows_.single) midway = static_cast<float>(midway);
    return {static_cast<int32_t>(leaf), static_cast<int32_t>(column),
            midway < above ? midway : below, best_gains_[leaf]};
  }

  // Only the lighter child's rows are counted; the other child is the remainder.
  void divide(size_t left, size_t right, const double* parent_mass, const double* residuals,
              const double* leaves) {
    const size_t cells = bins_.cells();
    const bool upper = 2 * parent_mass[nodes_[left].cell] > parent_mass[cells - 1];
    const size_t light = upper ? right : left, heavy = upper ? left : right;
    if (!upper) std::swap(nodes_[left], nodes_[right]);

    double *sums = nodes_[light].sums.data(), *mass = nodes_[light].mass.data();
    of_leaf_(residuals, leaves, static_cast<double>(light), sums, mass);
    double *other_sums = nodes_[heavy].sums.data(), *other_mass = nodes_[heavy].mass.data();
#pragma omp simd
    for (size_t c = 0; c < cells; ++c) {
      other_sums[c] -= sums[c];
      other_mass[c] = parent_mass[c] - mass[c];
    }
    find_cut(light, mass);
    find_cut(heavy, other_mass);
  }

  const Rows& rows_;
  const Bins& bins_;
  const size_t splits_;
  const double dust_;  // what subtraction leaves in empty bins
  const double least_;
  WholeHistogram whole_;
  LeafHistogram of_leaf_;
  std::vector<Node> nodes_;
  Numbers all_mass_, gains_, best_gains_;
};

}  // namespace causaljax
