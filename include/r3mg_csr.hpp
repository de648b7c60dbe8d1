// The handle of r3mg_csr.h for C++: it frees itself, and throws its errors.
#ifndef R3MG_CSR_HPP
#define R3MG_CSR_HPP

#include <r3mg_csr.h>

#include <exception>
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

  // r3mg_csr_solve_operator() for one load, with multiply(transposed, x, y) as the operator. Whatever that
  // throws reaches the caller. A load that falls short is no error here: the report says so.
  template <typename Multiply>
  r3mg_csr_report solve_operator(Multiply &&multiply, const double *b, double *x, const double rtol = 1e-8, const int32_t iterations = 1000, const int32_t flags = 0) const
  {
    struct Context {
      Multiply          &multiply;
      std::exception_ptr thrown;
    } context{multiply, nullptr};
    const auto call = [](void *const pointer, const int32_t transposed, const double *const from, double *const to) -> int {
      Context &own = *static_cast<Context *>(pointer);
      try {
        own.multiply(transposed != 0, from, to);
      } catch (...) {
        own.thrown = std::current_exception();
      }
      return own.thrown != nullptr;
    };
    r3mg_csr_report report = {0, 0, 0};
    const int       code   = r3mg_csr_solve_operator(get(), call, &context, flags, 1, b, x, rtol, 0, iterations, &report);
    if (context.thrown) std::rethrow_exception(context.thrown);
    if (code != R3MG_CSR_NOT_CONVERGED) check(code);
    return report;
  }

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
