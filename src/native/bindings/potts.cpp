#include "bindings/call.hpp"

namespace gumfield {

Entry potts_entry(std::string_view /*name*/) { return nullptr; }

}  // namespace gumfield
