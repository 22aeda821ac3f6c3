// The fitted values, and how one tree moves them.
#pragma once

#include "rows.h"

namespace causaljax {

// In the order of FAMILIES in core.
enum class Loss { kSquared, kLogistic, kPoisson };

// The odds, or the rates, are carried, so that a tree takes one exponential a leaf.
class Fitted {
 public:
  Numbers index, odds;

  Fitted(const Rows& rows, const Numbers& start, Loss loss)
      : index(start), rows_(&rows), loss_(loss) {
    if (loss != Loss::kSquared) renew_odds();
  }

  // Both are weighted.
  void derivatives(double* residuals, double* curvatures) const {
    const double *y = rows_->response.data(), *w = rows_->weight.data();
    const double *at = index.data(), *o = odds.data();
    const size_t count = rows_->weighted;
    if (loss_ == Loss::kSquared) {
#pragma omp simd
      for (size_t i = 0; i < count; ++i) {
        residuals[i] = w[i] * (y[i] - at[i]);
        curvatures[i] = w[i];
      }
      return;
    }
    if (loss_ == Loss::kPoisson) {
#pragma omp simd
      for (size_t i = 0; i < count; ++i) {
        residuals[i] = w[i] * (y[i] - o[i]);
        curvatures[i] = w[i] * o[i];
      }
      return;
    }
#pragma omp simd
    for (size_t i = 0; i < count; ++i) {
      const double no = 1 / (1 + o[i]), yes = o[i] * no;
      residuals[i] = w[i] * (y[i] * no - (1 - y[i]) * yes);
      curvatures[i] = w[i] * (yes * no);
    }
  }

  // `values` has room for a whole number of fours.
  void add(const double* values, size_t count, const double* leaves) {
    const size_t n = rows_->count;
    double *at = index.data(), *o = odds.data(), largest = 0;
    for (size_t first = 0; first < count; first += 4) {
      const double *v = values + first, base = static_cast<double>(first);
      const double a = v[0], b = v[1], c = v[2], d = v[3];
      if (loss_ == Loss::kSquared) {
#pragma omp simd
        for (size_t i = 0; i < n; ++i) at[i] += pick(leaves[i] - base, a, b, c, d, 0);
        continue;
      }
      const double e = std::exp(a), f = std::exp(b), g = std::exp(c), h = std::exp(d);
#pragma omp simd
      for (size_t i = 0; i < n; ++i) {
        const double leaf = leaves[i] - base;
        at[i] += pick(leaf, a, b, c, d, 0);
        o[i] *= pick(leaf, e, f, g, h, 1);
      }
    }
    for (size_t k = 0; k < count; ++k) largest = std::max(largest, std::abs(values[k]));
    reach_ += largest;
    if (loss_ != Loss::kSquared && !(reach_ < kFurthest)) renew_odds();
  }

 private:
  static constexpr double kFurthest = 700;  // beyond this logit the odds leave floating point

  static double pick(double leaf, double a, double b, double c, double d, double none) {
    none = leaf == 0 ? a : none;
    none = leaf == 1 ? b : none;
    none = leaf == 2 ? c : none;
    return leaf == 3 ? d : none;
  }

  void renew_odds() {
    odds.clear();
    reach_ = 0;
    for (const double logit : index) {
      odds.push_back(std::exp(std::clamp(logit, -kFurthest, kFurthest)));
      reach_ = std::max(reach_, std::abs(logit));
    }
  }

  const Rows* rows_;
  Loss loss_;
  double reach_ = 0;  // no logit is further from zero
};

// A leaf's value from its sums, as `Loss.step` in _options.py.
struct Step {
  Loss loss;
  double shrinkage, damping;

  double operator()(double residual, double curvature) const {
    const double step = curvature > 0 ? residual / (curvature + damping) : 0;
    return shrinkage * (loss == Loss::kPoisson && step > 0 ? std::log1p(step) : step);
  }
};

// Each leaf's step, four leaves a pass. Sums from subtraction would drown a pure leaf's.
inline void newton_steps(const double* residuals, const double* curvatures, const double* leaves,
                         size_t rows, size_t count, Step step, double* values) {
  for (size_t first = 0; first < count; first += 4) {
    const double base = static_cast<double>(first);
    double r0 = 0, r1 = 0, r2 = 0, r3 = 0, c0 = 0, c1 = 0, c2 = 0, c3 = 0;
#pragma omp simd reduction(+ : r0, r1, r2, r3, c0, c1, c2, c3)
    for (size_t i = 0; i < rows; ++i) {
      const double leaf = leaves[i] - base, r = residuals[i], c = curvatures[i];
      r0 += leaf == 0 ? r : 0;
      r1 += leaf == 1 ? r : 0;
      r2 += leaf == 2 ? r : 0;
      r3 += leaf == 3 ? r : 0;
      c0 += leaf == 0 ? c : 0;
      c1 += leaf == 1 ? c : 0;
      c2 += leaf == 2 ? c : 0;
      c3 += leaf == 3 ? c : 0;
    }
    values[first] = step(r0, c0);
    values[first + 1] = step(r1, c1);
    values[first + 2] = step(r2, c2);
    values[first + 3] = step(r3, c3);
  }
}

}  // namespace causaljax
