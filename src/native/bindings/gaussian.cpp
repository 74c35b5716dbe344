#include "bindings/call.hpp"

namespace gumfield {

Entry gaussian_entry(std::string_view /*name*/) { return nullptr; }

}  // namespace gumfield
