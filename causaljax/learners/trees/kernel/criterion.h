// What decides how many trees are kept, as in _criteria.py.
#pragma once

#include "fitted.h"
#include "histogram.h"

namespace causaljax {

// In the order of RULES in _options.py, and of TILTS in core.
enum class Rule { kKsMean, kKsMax, kEsMean, kEsMax, kHeldOut };
enum class Tilt { kATE, kATT, kATC, kATO, kATM, kATEN };

// A row's weight, from the odds against the arm that it is in.
inline double tilted(Tilt tilt, bool treated, double against) {
  switch (tilt) {
    case Tilt::kATE:
      return 1 + against;
    case Tilt::kATT:
      return treated ? 1 : against;
    case Tilt::kATC:
      return treated ? against : 1;
    case Tilt::kATO:
      return against / (1 + against);
    case Tilt::kATM:
      return std::min(against, 1.0);
    default:
      return std::log1p(against) + against * std::log1p(1 / against);
  }
}

struct Moments {
  double mean, sd;
};

// Of the weighted rows that are `among` those wanted. A constant has an SD of exactly zero.
template <typename Among>
Moments moments(const Rows& rows, const double* values, Among among) {
  double origin = 0, total = 0, sum = 0, squares = 0;
  for (size_t i = 0; i < rows.weighted; ++i) {
    if (!among(i)) continue;
    if (total == 0) origin = values[i];
    total += rows.weight[i];
    sum += rows.weight[i] * (values[i] - origin);
  }
  const double mean = origin + sum / total;
  for (size_t i = 0; i < rows.weighted; ++i)
    if (among(i)) squares += rows.weight[i] * (values[i] - mean) * (values[i] - mean);
  return {mean, std::sqrt(squares / total)};
}

inline Moments moments(const Rows& rows, const double* values) {
  return moments(rows, values, [](size_t) { return true; });
}

class Criterion {
 public:
  Criterion(const Rows& rows, const std::vector<Distinct>& distinct, Loss loss, Rule rule,
            Tilt tilt)
      : rows_(rows),
        loss_(loss),
        rule_(rule),
        tilt_(tilt),
        exact_(by_ranks() ? make_bins(rows, distinct, rows.weighted, false) : Bins{}),
        histogram_(exact_),
        running_(exact_.cells()),
        contrast_(rows.weighted + 1),
        response_sd_(moments(rows, rows.response.data()).sd) {
    for (size_t j = 0; j < rows.width && rule != Rule::kHeldOut; ++j) {
      if (distinct[j].value.size() < 2) continue;
      Moments scale = moments(rows, rows.column(j));
      if (tilt == Tilt::kATT || tilt == Tilt::kATC) {
        const double arm = tilt == Tilt::kATT;
        const auto in_arm = [&rows, arm](size_t i) { return rows.response[i] == arm; };
        if (const double sd = moments(rows, rows.column(j), in_arm).sd; sd > 0) scale.sd = sd;
      }
      varying_.emplace_back(j, scale);
    }
  }

  double operator()(const Fitted& fitted) {
    if (rule_ == Rule::kHeldOut) return held_out_loss(fitted);
    if (!contrast_arms(fitted)) return NAN;
    if (by_ranks()) histogram_(contrast_, running_.data());
    double sum = 0, largest = 0;
    for (const auto& [j, scale] : varying_) {
      const double gap = by_ranks() ? ks_distance(j) : mean_difference(j, scale);
      sum += gap;
      largest = std::max(largest, gap);
    }
    if (rule_ == Rule::kKsMax || rule_ == Rule::kEsMax) return largest;
    return sum / static_cast<double>(std::max<size_t>(varying_.size(), 1));
  }

 private:
  bool by_ranks() const { return rule_ == Rule::kKsMean || rule_ == Rule::kKsMax; }

  // Row weights that sum to 1 over the treated and -1 over the controls, if there are any.
  bool contrast_arms(const Fitted& fitted) {
    const double *t = rows_.response.data(), *w = rows_.weight.data(), *odds = fitted.odds.data();
    double *contrast = contrast_.data(), treated = 0, control = 0;
    const size_t count = rows_.weighted;
#pragma omp simd
    for (size_t i = 0; i < count; ++i) contrast[i] = t[i] == 1 ? 1 / odds[i] : odds[i];
    for (size_t i = 0; i < count; ++i) contrast[i] = w[i] * tilted(tilt_, t[i] == 1, contrast[i]);
#pragma omp simd reduction(+ : treated, control)
    for (size_t i = 0; i < count; ++i) {
      treated += t[i] * contrast[i];
      control += (1 - t[i]) * contrast[i];
    }
    const double up = 1 / treated, down = -1 / control;
#pragma omp simd
    for (size_t i = 0; i < count; ++i) contrast[i] *= t[i] == 1 ? up : down;
    return std::isfinite(treated + control + up + down);
  }

  double ks_distance(size_t j) const {
    const double* running = running_.data();
    const size_t first = exact_.columns[j].first, end = exact_.columns[j].end;
    double largest = 0;
#pragma omp simd reduction(max : largest)
    for (size_t cell = first; cell < end; ++cell) {
      const double gap = std::abs(running[cell]);
      largest = gap > largest ? gap : largest;
    }
    return largest;
  }

  double mean_difference(size_t j, Moments scale) const {
    const double *column = rows_.column(j), *contrast = contrast_.data(), mean = scale.mean;
    const size_t count = rows_.weighted;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t i = 0; i < count; ++i) sum += (column[i] - mean) * contrast[i];
    return std::abs(sum) / scale.sd;
  }

  double held_out_loss(const Fitted& fitted) const {
    double sum = 0, total = 0;
    for (size_t i = 0; i < rows_.count; ++i) {
      if (!(rows_.held_out[i] > 0)) continue;
      sum += rows_.held_out[i] * row_loss(fitted.index[i], rows_.response[i]);
      total += rows_.held_out[i];
    }
    return sum / total;
  }

  double row_loss(double index, double y) const {
    if (loss_ == Loss::kLogistic)
      return std::log1p(std::exp(-std::abs(index))) + std::max(index, 0.0) - y * index;
    if (loss_ == Loss::kPoisson)
      return 2 * ((y > 0 ? y * (std::log(y) - index) : 0) - y + std::exp(index));
    const double gap = (y - index) / (response_sd_ > 0 ? response_sd_ : 1);
    return gap * gap;
  }

  const Rows& rows_;
  const Loss loss_;
  const Rule rule_;
  const Tilt tilt_;
  const Bins exact_;  // one for each distinct value
  WholeHistogram histogram_;
  Numbers running_, contrast_;
  const double response_sd_;
  std::vector<std::pair<size_t, Moments>> varying_;
};

}  // namespace causaljax
