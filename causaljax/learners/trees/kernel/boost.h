// The boosting loop of _loop.py.
#pragma once

#include "criterion.h"
#include "instructions.h"
#include "tree.h"

namespace causaljax {

struct Options {
  size_t trees, splits, stride, patience, bins;
  bool shares_bins, keeps_best;
  Loss loss;
  Rule rule;
  Tilt tilt;
  double shrinkage, min_leaf, damping;
};

struct Forest {
  Numbers index;  // in the order of `Rows`
  size_t kept = 0, grown = 0;
  Numbers path;
  std::vector<Split> splits;
  Numbers values;  // each tree's leaves are padded to a whole number of fours
};

inline size_t padded_leaves(size_t splits) { return (splits + 4) / 4 * 4; }

// Strictly better, so that rounding does not choose among trees of equal balance.
inline bool improves(double value, double best) { return value < best - std::pow(kEpsilon, 0.8); }

inline Forest grow_forest(const Rows& rows, const Numbers& start, const Options& options,
                          Grower& grower, Criterion& criterion) {
  Forest forest;
  const Step step{options.loss, options.shrinkage, options.damping};
  const size_t splits = options.splits, room = padded_leaves(splits);
  Numbers residuals(rows.weighted + 1), curvatures(rows.weighted), leaves(rows.count);
  Fitted fitted(rows, start, options.loss), before = fitted, before_best = fitted;
  double best = kInfinity, value = 0;
  const auto look = [&] { vectorised([&] { value = criterion(fitted); }); };

  size_t best_at = 0;
  while (forest.grown < options.trees && forest.grown - best_at < options.patience) {
    const size_t first = forest.grown, end = std::min(first + options.stride, options.trees);
    forest.splits.resize(end * splits);
    forest.values.resize(end * room);
    before = fitted;
    vectorised([&] {
      for (size_t k = first; k < end; ++k) {
        double* values = &forest.values[k * room];
        fitted.derivatives(residuals.data(), curvatures.data());
        grower.grow(residuals, &forest.splits[k * splits], leaves.data());
        newton_steps(residuals.data(), curvatures.data(), leaves.data(), rows.weighted, splits + 1,
                     step, values);
        fitted.add(values, splits + 1, leaves.data());
      }
    });
    forest.grown = end;
    look();
    forest.path.push_back(value);
    if (improves(value, best)) {
      best = value;
      best_at = end;
      std::swap(before_best, before);
    }
  }
  if (!options.keeps_best) {
    forest.kept = forest.grown;
    forest.index = fitted.index;
    return forest;
  }

  // Look at every tree within one stride of the best look.
  fitted = before_best;
  forest.index = fitted.index;
  best = kInfinity;
  const size_t first = (std::max<size_t>(best_at, 1) - 1) / options.stride * options.stride;
  for (size_t k = first; k < std::min(best_at + options.stride, forest.grown); ++k) {
    vectorised([&] {
      for (size_t s = 0; s < splits; ++s)
        route(rows, forest.splits[k * splits + s], s, leaves.data());
      fitted.add(&forest.values[k * room], splits + 1, leaves.data());
    });
    look();
    if (improves(value, best)) {
      best = value;
      forest.kept = k + 1;
      forest.index = fitted.index;
    }
  }
  return forest;
}

// A forest from each start that is `valid`, all on the same bins. The others are left empty.
inline std::vector<Forest> boost(const Rows& rows, const Options& options, const int32_t* valid) {
  std::vector<Forest> forests(rows.starts.size());
  if (std::count(valid, valid + forests.size(), 1) == 0 || !usable(rows)) return forests;
  std::vector<Distinct> distinct;
  for (size_t j = 0; j < rows.width; ++j) distinct.push_back(find_distinct(rows, j));
  const Bins bins =
      make_bins(rows, distinct, bins_each(rows, distinct, options.bins, options.shares_bins), true);
  Criterion criterion(rows, distinct, options.loss, options.rule, options.tilt);
  distinct = {};
  Grower grower(rows, bins, options.splits, options.min_leaf);
  for (size_t k = 0; k < forests.size(); ++k)
    if (valid[k]) forests[k] = grow_forest(rows, rows.starts[k], options, grower, criterion);
  return forests;
}

}  // namespace causaljax
