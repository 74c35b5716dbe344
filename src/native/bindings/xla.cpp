// The kernels as a custom call of XLA, for use inside `jit` and `vmap`.
//
// The call has the attributes `kernel`, `n_threads` and `rank`, which is that of the first result
// without `vmap`. Each `vmap` puts one more axis in front of every array, of length 1 in those that
// it does not map over.
#include <xla/ffi/api/c_api.h>

#include <exception>

#include "bindings/call.hpp"

namespace gumfield {
namespace {

// Only what this version of the interface has is used, so a core that was built with a newer
// jaxlib runs with any that gumfield supports.
constexpr int interface_minor_version = 3;

const void* attribute(const XLA_FFI_Attrs& attributes, std::string_view name) {
  for (std::int64_t i = 0; i < attributes.size; ++i) {
    if (name == std::string_view(attributes.names[i]->ptr, attributes.names[i]->len)) {
      return attributes.attrs[i];
    }
  }
  throw std::invalid_argument("the call lacks the attribute " + std::string(name));
}

int integer_attribute(const XLA_FFI_Attrs& attributes, std::string_view name) {
  const auto* scalar = static_cast<const XLA_FFI_Scalar*>(attribute(attributes, name));
  return *static_cast<const std::int32_t*>(scalar->value);
}

std::size_t item_bytes(XLA_FFI_DataType type) {
  switch (type) {
    case XLA_FFI_DataType_PRED:
    case XLA_FFI_DataType_S8:
    case XLA_FFI_DataType_U8:
      return 1;
    case XLA_FFI_DataType_S16:
    case XLA_FFI_DataType_U16:
      return 2;
    case XLA_FFI_DataType_S32:
    case XLA_FFI_DataType_U32:
    case XLA_FFI_DataType_F32:
      return 4;
    default:
      throw std::invalid_argument("an array has a type that the core does not take");
  }
}

// What one element of the mapped axes sees of each array.
std::vector<Buffer> slices(void* const* arrays, std::int64_t n_arrays,
                           const std::vector<std::int64_t>& mapped, std::size_t element) {
  std::vector<Buffer> buffers;
  for (std::int64_t i = 0; i < n_arrays; ++i) {
    const auto& array = *static_cast<const XLA_FFI_Buffer*>(arrays[i]);
    Buffer buffer{
        array.data, item_bytes(array.dtype), {array.dims + mapped.size(), array.dims + array.rank}};
    std::size_t stride = buffer.size() * buffer.item_bytes;
    std::size_t rest = element;
    for (std::size_t axis = mapped.size(); axis-- > 0; rest /= mapped[axis]) {
      if (array.dims[axis] > 1) {
        buffer.data = static_cast<char*>(buffer.data) + rest % mapped[axis] * stride;
      }
      stride *= array.dims[axis];
    }
    buffers.push_back(std::move(buffer));
  }
  return buffers;
}

void execute(const XLA_FFI_CallFrame& frame) {
  const auto* name = static_cast<const XLA_FFI_ByteSpan*>(attribute(frame.attrs, "kernel"));
  const Entry entry = find_entry({name->ptr, name->len});
  const auto& first = *static_cast<const XLA_FFI_Buffer*>(frame.rets.rets[0]);
  const std::int64_t n_mapped = first.rank - integer_attribute(frame.attrs, "rank");
  const std::vector<std::int64_t> mapped(first.dims, first.dims + n_mapped);
  std::size_t n_elements = 1;
  for (const std::int64_t side : mapped) n_elements *= side;

  const auto run = [&](std::size_t element, Team& team) {
    entry({slices(frame.args.args, frame.args.size, mapped, element),
           slices(frame.rets.rets, frame.rets.size, mapped, element)},
          team);
  };
  Team team(integer_attribute(frame.attrs, "n_threads"));
  if (n_elements < static_cast<std::size_t>(team.size())) {
    for (std::size_t element = 0; element < n_elements; ++element) run(element, team);
    return;
  }
  team.for_each(n_elements, [&](std::size_t element, int /*member*/) {
    Team alone = team.alone();
    run(element, alone);
  });
}

XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame) {
  // XLA first asks which version of the interface the handler speaks.
  auto* extension = frame->extension_start;  // The name of its type differs between versions.
  if (extension != nullptr && extension->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata& metadata =
        *reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
    metadata.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                            interface_minor_version};
    metadata.traits = 0;
    metadata.state_type_id = {0};
    return nullptr;
  }
  try {
    execute(*frame);
    return nullptr;
  } catch (const std::exception& error) {
    XLA_FFI_Error_Create_Args details{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, error.what(),
                                      XLA_FFI_Error_Code_INTERNAL};
    return frame->api->XLA_FFI_Error_Create(&details);
  }
}

}  // namespace

void* xla_handler() { return reinterpret_cast<void*>(&handle); }

}  // namespace gumfield
