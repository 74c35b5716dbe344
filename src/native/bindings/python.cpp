// The module `gumfield._core`. Only gumfield/samplers/native.py imports it.
#include <nanobind/nanobind.h>

#include <chrono>
#include <deque>
#include <exception>
#include <thread>

#include "bindings/call.hpp"
#include "targets.hpp"

namespace nb = nanobind;

namespace gumfield {
namespace {

nb::handle ndarray;  // NumPy's type, once the module is loaded.

// JAX takes over a NumPy array without a copy if it starts on such a boundary.
constexpr std::size_t alignment = 64;

// An array's memory, or that of a contiguous copy, which stays in place while this lives. Python's
// buffer protocol is several times quicker than nanobind's arrays, and that shows on a small map.
class View {
 public:
  explicit View(nb::handle array) {
    if (PyObject_GetBuffer(array.ptr(), &view_, PyBUF_C_CONTIGUOUS) == 0) return;
    PyErr_Clear();
    const nb::object copy = nb::module_::import_("numpy").attr("ascontiguousarray")(array);
    if (PyObject_GetBuffer(copy.ptr(), &view_, PyBUF_C_CONTIGUOUS) != 0) throw nb::python_error();
  }
  ~View() { PyBuffer_Release(&view_); }
  View(const View&) = delete;
  View& operator=(const View&) = delete;

  Buffer buffer() const {
    return {view_.buf,
            static_cast<std::size_t>(view_.itemsize),
            {view_.shape, view_.shape + view_.ndim}};
  }

 private:
  Py_buffer view_{};
};

// An aligned NumPy array of this (shape, dtype). NumPy allocates it, and so asks for huge pages.
nb::object new_array(nb::handle type) {
  auto n_bytes = nb::cast<std::size_t>(type[1].attr("itemsize"));
  for (const nb::handle side : nb::object(type[0])) n_bytes *= nb::cast<std::size_t>(side);
  const nb::object bytes = ndarray(n_bytes + alignment, "B");
  const auto address = reinterpret_cast<std::uintptr_t>(View(bytes).buffer().data);
  return ndarray(type[0], type[1], bytes, -address % alignment);
}

// What the thread needs to take the GIL again.
thread_local PyThreadState* python_state = nullptr;

// While Python exits, it ends a daemon thread that asks for the GIL by unwinding its stack, which
// would abort the process from within C++. Such a thread waits here for the end instead.
void take_gil() {
  struct Trap {
    bool is_set = true;
    ~Trap() {
      while (is_set) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } trap;
  PyEval_RestoreThread(python_state);
  trap.is_set = false;
}

void release_gil() { python_state = PyEval_SaveThread(); }

// Runs Python's signal handlers. If one raises, as that of Ctrl-C does, its error stays set.
bool signal_handler_raised() {
  take_gil();
  const bool raised = PyErr_CheckSignals() != 0;
  release_gil();
  return raised;
}

nb::list run(const char* kernel, const nb::tuple& operands, const nb::tuple& types, int n_threads) {
  std::deque<View> views;
  Call call;
  call.operands.reserve(operands.size());
  nb::list results;
  for (const nb::handle operand : operands)
    call.operands.push_back(views.emplace_back(operand).buffer());
  for (const nb::handle type : types) {
    const nb::object result = new_array(type);
    call.results.push_back(views.emplace_back(result).buffer());
    results.append(result);
  }
  const Entry entry = find_entry(kernel);
  std::exception_ptr failure;
  release_gil();
  try {
    Team team(n_threads, signal_handler_raised);
    entry(call, team);
    team.check_interrupt();
  } catch (...) {
    failure = std::current_exception();
  }
  take_gil();
  if (PyErr_Occurred() != nullptr) throw nb::python_error();
  if (failure) std::rethrow_exception(failure);
  return results;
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
  ndarray = nb::object(nb::module_::import_("numpy").attr("ndarray")).release();
  module.def("run", run, "Run a kernel on NumPy arrays, for results of these (shape, dtype).");
  module.def("targets", target_names, "The instruction sets that can run here, widest last.");
  module.def("target", [] { return name_of(current_target()); }, "The instruction set in use.");
  module.def("use_target", use_target_named, "Use this instruction set from now on.");
  module.def("xla_handler", [] { return nb::capsule(xla_handler()); }, "For `jax.ffi`.");
}
