// The module `gumfield._core`. Only gumfield/samplers/native.py imports it.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "bindings/call.hpp"
#include "targets.hpp"

namespace nb = nanobind;

namespace gumfield {
namespace {

using Operand = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using Result = nb::ndarray<nb::c_contig, nb::device::cpu>;

// The buffers of these arrays. They stay valid while `views` lives.
template <class View>
std::vector<Buffer> buffers_of(const nb::tuple& arrays, std::vector<View>& views) {
  std::vector<Buffer> buffers;
  buffers.reserve(arrays.size());
  for (const nb::handle array : arrays) {
    const View& view = views.emplace_back(nb::cast<View>(array, /*convert=*/false));
    buffers.push_back({const_cast<void*>(static_cast<const void*>(view.data())),
                       view.itemsize(),
                       {view.shape_ptr(), view.shape_ptr() + view.ndim()}});
  }
  return buffers;
}

// Runs Python's signal handlers. If one raises, as that of Ctrl-C does, its error stays set.
bool signal_handler_raised() {
  const nb::gil_scoped_acquire gil;
  return PyErr_CheckSignals() != 0;
}

void run(const char* kernel, const nb::tuple& operands, const nb::tuple& results, int n_threads) {
  std::vector<Operand> operand_views;
  std::vector<Result> result_views;
  const Call call{buffers_of(operands, operand_views), buffers_of(results, result_views)};
  const Entry entry = find_entry(kernel);
  try {
    const nb::gil_scoped_release no_gil;
    Team team(n_threads, signal_handler_raised);
    entry(call, team);
    team.check_interrupt();
  } catch (...) {
    if (PyErr_Occurred() != nullptr) throw nb::python_error();
    throw;
  }
}

nb::list target_names() {
  nb::list names;
  for (const Target target : supported_targets()) names.append(name_of(target));
  return names;
}

void use_target_named(const char* name) {
  for (const Target target : supported_targets()) {
    if (std::string_view(name) == name_of(target)) {
      use_target(target);
      return;
    }
  }
  throw std::invalid_argument(std::string("this processor cannot run ") + name);
}

}  // namespace
}  // namespace gumfield

NB_MODULE(_core, module) {
  using namespace gumfield;
  module.def("run", run, "Run a kernel on NumPy arrays, and fill the results.");
  module.def("targets", target_names, "The instruction sets that can run here, widest last.");
  module.def("target", [] { return name_of(current_target()); }, "The instruction set in use.");
  module.def("use_target", use_target_named, "Use this instruction set from now on.");
  module.def("xla_handler", [] { return nb::capsule(xla_handler()); }, "For `jax.ffi`.");
}
