!> The functions and the operators of the language. Some are written in the language itself.
module srrfit_vocabulary
   use srrfit_operations, only: operation_names
   implicit none
   private
   public :: is_reserved, is_keyword, operation_of, prelude_for

   !> Operations on complex numbers. Whoever binds a model writes them out in real ones.
   integer, parameter, public :: op_imaginary = -1, no_operation = 0
   character(len=*), parameter, public :: complex_names(*) = [character(len=9) :: &
      "imaginary", "real", "imag", "conj", "angle"]

   character(len=*), parameter :: reserved(*) = [character(len=8) :: &
      "exp", "expm1", "log", "log1p", "log10", "log2", "sqrt", "abs", "erf", "erfc", "hypot", &
      "sin", "cos", "tan", "sinh", "cosh", "tanh", "minimum", "maximum", "where", &
      "arcsin", "asin", "arccos", "acos", "arctan", "atan", "arcsinh", "asinh", "arccosh", &
      "acosh", "arctanh", "atanh", "arctan2", "atan2", "ln"]
   !> These are functions only where they are called, since people name parameters after them.
   character(len=*), parameter :: unreserved(*) = [character(len=12) :: &
      "erfcx", "gamma", "lgamma", "expit", "lambertw", "j0", "j1", "i0", "i1", "sinc", "sign", &
      "real", "imag", "conj", "angle", "heaviside", "gauss", "lorentz", "voigt", "pseudo_voigt", &
      "emg", "deg2rad", "rad2deg", "row", "sum", "root", "integral", "interp", "cumsum", "convolve"]
   character(len=*), parameter, public :: function_names(*) = [character(len=12) :: &
      reserved, unreserved]
   character(len=*), parameter :: keywords(*) = [character(len=8) :: &
      "False", "None", "True", "and", "as", "assert", "async", "await", "break", "class", &
      "continue", "def", "del", "elif", "else", "except", "finally", "for", "from", "global", &
      "if", "import", "in", "is", "nonlocal", "not", "or", "pass", "raise", "return", "try", &
      "while", "with", "yield"]

   !> These may also call any operation, and each other, by name. Each side of z = 0 has its own
   !> form of the modified Gaussian, in which nothing overflows.
   character(len=*), parameter :: prelude(*) = [character(len=200) :: &
      "greater(a, b) = b < a", &
      "greater_equal(a, b) = b <= a", &
      "not_equal(a, b) = (a == b) == 0", &
      "logical_and(a, b) = ((a == 0) + (b == 0)) == 0", &
      "logical_or(a, b) = (a == 0)*(b == 0) == 0", &
      "step(a) = heaviside(a, 0.5)", &
      "log2(a) = log(a)*1.4426950408889634", &
      "deg2rad(a) = a*0.017453292519943295", &
      "rad2deg(a) = a*57.29577951308232", &
      "bell(z) = exp(-0.5*(z*z))", &
      "gauss(x, c, s) = bell((x - c)/s)/(2.5066282746310002*abs(s))", &
      "cauchy(z) = 0.3183098861837907/(1 + z*z)", &
      "lorentz(x, c, g) = cauchy((x - c)/g)/abs(g)", &
      "voigt(x, c, s, g) = voigt_profile(x - c, s, g)", &
      "blend(a, b, share) = share*b + (1 - share)*a", &
      "pseudo_voigt(x, c, w, share) = "// &
      "blend(gauss(x, c, w*0.42466090014400953), lorentz(x, c, w*0.5), share)", &
      "emg(x, c, s, tau) = emg_at(abs(s/tau), sign(tau)*((x - c)/abs(s)))/abs(tau)", &
      "emg_at(r, u) = 0.5*emg_sides(r, u, (r - u)*0.7071067811865476)", &
      "emg_sides(r, u, z) = where(z < 0, exp(r*(0.5*r - u))*erfc(z), bell(u)*erfcx(z))"]

contains

   !> Whether the name can be nothing but a function's.
   pure logical function is_reserved(name)
      character(len=*), intent(in) :: name
      is_reserved = any(reserved == name)
   end function is_reserved

   !> Whether it is one of Python's, which people may expect to work.
   pure logical function is_keyword(name)
      character(len=*), intent(in) :: name
      is_keyword = any(keywords == name)
   end function is_keyword

   !> The single operation that a function is, or no_operation.
   pure integer function operation_of(name) result(operation)
      character(len=*), intent(in) :: name
      integer :: k

      operation = no_operation
      do k = 1, size(complex_names)
         if (complex_names(k) == name) operation = -k
      end do
      do k = 1, ubound(operation_names, 1)
         if (operation_names(k) == name .or. operation_names(k) == "arc"//name(2:) .and. &
             name(:1) == "a" .or. name == "ln" .and. operation_names(k) == "log") operation = k
      end do
   end function operation_of

   !> The statement that defines a function, or blanks.
   pure function prelude_for(name) result(text)
      character(len=*), intent(in) :: name
      character(len=len(prelude)) :: text
      integer :: k

      text = ""
      do k = 1, size(prelude)
         if (prelude(k) (:index(prelude(k), "(")) == name//"(") text = prelude(k)
      end do
   end function prelude_for

end module srrfit_vocabulary
