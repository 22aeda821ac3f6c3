// The entry that XLA calls. _native.py lays out its arguments and results.
//
// It uses XLA's C interface alone, which stays compatible from one jaxlib to the next.
#include <exception>

#include "boost.h"
#include "xla/ffi/api/c_api.h"

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace causaljax {
namespace {

enum Argument {
  kX,
  kResponse,
  kWeight,
  kHeldOut,
  kStarts,
  kValid,
  kWholeOptions,
  kRealOptions,
  kArguments
};
enum Result { kIndex, kCounts, kPath, kLeaf, kColumn, kCut, kGain, kValue, kResults };

const XLA_FFI_Buffer& buffer(void** buffers, int k) {
  return *static_cast<const XLA_FFI_Buffer*>(buffers[k]);
}

template <typename Element>
Element* data(void** buffers, int k) {
  return static_cast<Element*>(buffer(buffers, k).data);
}

// In one forest's part of a result, sets entry i to value(i) below `known`, and the rest to
// `blank`.
template <typename Element, typename Value>
void write(void** results, int k, size_t forest, size_t known, double blank, Value value) {
  size_t size = 1;
  for (int64_t axis = 1; axis < buffer(results, k).rank; ++axis)
    size *= buffer(results, k).dims[axis];
  Element* out = data<Element>(results, k) + forest * size;
  for (size_t i = 0; i < known; ++i) out[i] = static_cast<Element>(value(i));
  std::fill(out + known, out + size, static_cast<Element>(blank));
}

template <typename Real>
void write_forest(void** results, size_t k, const Forest& forest, const Rows& rows, size_t splits) {
  const size_t given = buffer(results, kIndex).dims[1];
  Real* index = data<Real>(results, kIndex) + k * given;
  for (size_t i = 0; i < rows.count; ++i)
    index[rows.source[i]] = static_cast<Real>(forest.index.empty() ? NAN : forest.index[i]);
  std::fill(index + rows.count, index + given, rows.count ? index[0] : 0);
  write<int32_t>(results, kCounts, k, 2, 0,
                 [&](size_t i) { return i ? forest.grown : forest.kept; });
  write<Real>(results, kPath, k, forest.path.size(), NAN, [&](size_t i) { return forest.path[i]; });
  const std::vector<Split>& made = forest.splits;
  write<int32_t>(results, kLeaf, k, made.size(), 0, [&](size_t i) { return made[i].leaf; });
  write<int32_t>(results, kColumn, k, made.size(), 0, [&](size_t i) { return made[i].column; });
  write<Real>(results, kCut, k, made.size(), 0, [&](size_t i) { return made[i].cut; });
  write<Real>(results, kGain, k, made.size(), 0, [&](size_t i) { return made[i].gain; });
  const size_t leaves = splits + 1, room = padded_leaves(splits);
  write<Real>(results, kValue, k, forest.grown * leaves, 0,
              [&](size_t i) { return forest.values[i / leaves * room + i % leaves]; });
}

template <typename Real>
void run(void** arguments, void** results) {
  const int64_t *shape = buffer(arguments, kX).dims, *forest_shape = buffer(results, kCut).dims;
  const int32_t* whole = data<int32_t>(arguments, kWholeOptions);
  const Real* real = data<Real>(arguments, kRealOptions);
  Options options;
  options.trees = forest_shape[1];
  options.splits = forest_shape[2];
  options.stride = *whole++;
  options.patience = *whole++;
  options.bins = *whole++;
  options.shares_bins = *whole++;
  options.keeps_best = *whole++;
  options.loss = static_cast<Loss>(*whole++);
  options.rule = static_cast<Rule>(*whole++);
  options.tilt = static_cast<Tilt>(*whole++);
  options.shrinkage = real[0];
  options.min_leaf = real[1];
  options.damping = real[2];

  const Rows rows =
      gather_rows(data<Real>(arguments, kX), data<Real>(arguments, kResponse),
                  data<Real>(arguments, kWeight), data<Real>(arguments, kHeldOut),
                  data<Real>(arguments, kStarts), forest_shape[0], shape[0], shape[1]);
  const std::vector<Forest> forests = boost(rows, options, data<int32_t>(arguments, kValid));
  for (size_t k = 0; k < forests.size(); ++k)
    write_forest<Real>(results, k, forests[k], rows, options.splits);
}

XLA_FFI_Error* failure(const XLA_FFI_CallFrame& frame, XLA_FFI_Error_Code code,
                       const char* message) {
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return frame.api->XLA_FFI_Error_Create(&error);
}

// The version of the oldest jaxlib that causaljax allows, whichever one built it.
void describe(XLA_FFI_Metadata& metadata) {
  static_assert(XLA_FFI_API_MAJOR == 0);
  metadata.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 3};
  metadata.traits = 0;
  metadata.state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
}

}  // namespace

EXPORTED XLA_FFI_Error* causaljax_boost(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    describe(*reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata);
    return nullptr;
  }
  if (frame->args.size != kArguments || frame->rets.size != kResults)
    return failure(*frame, XLA_FFI_Error_Code_INVALID_ARGUMENT,
                   "The tree kernel is from another version of causaljax. Install it again.");
  try {
    const bool single = buffer(frame->args.args, kX).dtype == XLA_FFI_DataType_F32;
    (single ? run<float> : run<double>)(frame->args.args, frame->rets.rets);
  } catch (const std::exception&) {
    return failure(*frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED,
                   "The tree kernel ran out of memory. Use fewer rows, splits or max_bins.");
  }
  return nullptr;
}

EXPORTED void causaljax_allow_instructions(int widest) { widest_allowed = widest; }

// Windows' linker is told to export this. The library is loaded by ctypes, and never imported.
EXPORTED void* PyInit__kernel() { return nullptr; }

}  // namespace causaljax
