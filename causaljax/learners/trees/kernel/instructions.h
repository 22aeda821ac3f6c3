// Vector instructions are chosen at run time, so that one build runs on every x86-64.
#pragma once

#include <atomic>

namespace causaljax {

// 0 is the baseline, 1 allows AVX2 and 2 AVX-512. Only tests lower it, to reach every version.
inline std::atomic<int> widest_allowed{2};

inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

#if defined(__x86_64__) && defined(__GNUC__)

template <typename Work>
__attribute__((target("avx512f,avx512vl,avx512bw,avx512dq"),
               flatten)) void with_avx512(Work& work) {
  work();
}

template <typename Work>
__attribute__((target("avx2"), flatten)) void with_avx2(Work& work) {
  work();
}

template <typename Work>
void vectorised(Work work) {
  static const bool avx512 =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  if (avx512 && widest_allowed >= 2) return with_avx512(work);
  if (__builtin_cpu_supports("avx2") && widest_allowed >= 1) return with_avx2(work);
  work();
}

#else

template <typename Work>
void vectorised(Work work) {
  work();
}

#endif

}  // namespace causaljax
