// The handle of r3mg_csr.h for C++: it frees itself, and throws its errors.
#ifndef R3MG_CSR_HPP
#define R3MG_CSR_HPP

#include <r3mg_csr.h>

#include <memory>
#include <stdexcept>
#include <string>

namespace r3mg {

inline void check(const int code)
{
  if (code != R3MG_CSR_SUCCESS) throw std::runtime_error(std::string("r3mg: ") + r3mg_csr_message());
}

class Handle {
public:
  Handle() : handle(create(), r3mg_csr_destroy) {}

  // For any function of r3mg_csr.h.
  r3mg_csr *get() const { return handle.get(); }

  void set_option(const std::string &name, const std::string &value) { check(r3mg_csr_set_option(get(), name.c_str(), value.c_str())); }

  // What was measured and chosen, and the table of levels.
  std::string view() const
  {
    const char *text;
    check(r3mg_csr_view(get(), &text));
    return text;
  }

private:
  static r3mg_csr *create()
  {
    r3mg_csr *created;
    check(r3mg_csr_create(&created));
    return created;
  }

  std::unique_ptr<r3mg_csr, int (*)(r3mg_csr *)> handle;
};

} // namespace r3mg

#endif
