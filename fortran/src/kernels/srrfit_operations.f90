!> The operations that a formula is made of.
module srrfit_operations
   use, intrinsic :: iso_c_binding, only: c_double
   implicit none
   public
   private :: c_double

   enum, bind(c)
      ! Leaves, whose first operand is an index
      enumerator :: op_constant = 0, op_parameter, op_column
      ! A table is a run of the constants: the first of them, and how many.
      enumerator :: op_table
      ! These are no nodes. They say that the rows are so many copies of the data, one for each
      ! response; and that terms which are alike are numbered, and so should be in order.
      enumerator :: op_planes, op_numbered
      ! One operand
      enumerator :: op_negative, op_exp, op_expm1, op_log, op_log1p, op_log10, op_sqrt, op_abs
      enumerator :: op_sin, op_cos, op_tan, op_asin, op_acos, op_atan
      enumerator :: op_sinh, op_cosh, op_tanh, op_asinh, op_acosh, op_atanh, op_erf, op_erfc
      enumerator :: op_erfcx, op_gamma, op_lgamma, op_expit, op_lambertw, op_j0, op_j1, op_i0, op_i1
      enumerator :: op_sinc, op_sign
      ! Derivatives of some of those, which are not differentiated in their turn
      enumerator :: op_erfcx_slope, op_lgamma_slope, op_j1_slope, op_i1_slope, op_sinc_slope
      enumerator :: op_cumsum
      ! Two operands
      enumerator :: op_add, op_subtract, op_multiply, op_divide, op_power, op_atan2, op_hypot
      enumerator :: op_minimum, op_maximum, op_less, op_less_equal, op_equal, op_heaviside
      ! The chain rule's product, in which zero wins over infinity and NaN
      enumerator :: op_chain
      ! Of an expression and its variable
      enumerator :: op_root, op_integral
      ! The first, as long as the table that is the second; and a solution's derivative by a leaf
      enumerator :: op_along, op_sensitivity
      ! Three operands
      enumerator :: op_where, op_voigt, op_voigt_by_x, op_voigt_by_sigma, op_voigt_by_gamma
      ! Of its two limits, and of a constant that tells it from other variables
      enumerator :: op_variable
      ! Of x, xp and fp; and of f, g and the centre
      enumerator :: op_interp, op_interp_slope, op_convolve
      ! Of a state, its rate, and the equations before it; and of the equations, the time and a
      ! state
      enumerator :: op_equation, op_solution
   end enum

   !> In the same order, and as numpy has them. Python finds each operation by its name.
   character(len=*), parameter :: operation_names(0:*) = [character(len=14) :: &
      "constant", "parameter", "column", "table", "planes", "numbered", &
      "negative", "exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", &
      "sin", "cos", "tan", "arcsin", "arccos", "arctan", &
      "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc", &
      "erfcx", "gamma", "lgamma", "expit", "lambertw", "j0", "j1", "i0", "i1", "sinc", "sign", &
      "erfcx_slope", "lgamma_slope", "j1_slope", "i1_slope", "sinc_slope", "cumsum", &
      "add", "subtract", "multiply", "divide", "power", "arctan2", "hypot", &
      "minimum", "maximum", "less", "less_equal", "equal", "heaviside", "chain", &
      "root", "integral", "along", "sensitivity", &
      "where", "voigt_profile", "voigt_by_x", "voigt_by_sigma", "voigt_by_gamma", &
      "variable", "interp", "interp_slope", "convolve", "equation", "solution"]

   interface
      pure real(c_double) function expm1(x) bind(c)
         import :: c_double
         implicit none
         real(c_double), value, intent(in) :: x
      end function expm1
      pure real(c_double) function log1p(x) bind(c)
         import :: c_double
         implicit none
         real(c_double), value, intent(in) :: x
      end function log1p
   end interface

contains

   !> 0 for a leaf.
   pure integer function operand_count(operation)
      integer, intent(in) :: operation
      operand_count = count(operation >= [op_negative, op_add, op_where])
   end function operand_count

   !> Whether an operation is worked out for all the rows at once, before any is asked for.
   elemental logical function is_stored(operation)
      integer, intent(in) :: operation
      is_stored = any(operation == [op_table, op_cumsum, op_convolve, op_solution, op_sensitivity])
   end function is_stored

   !> Whether it is a root or an integral, which evaluate their expression many times.
   elemental logical function is_closing(operation)
      integer, intent(in) :: operation
      is_closing = operation == op_root .or. operation == op_integral
   end function is_closing

   !> Whether it looks up its first operand in a table.
   elemental logical function is_lookup(operation)
      integer, intent(in) :: operation
      is_lookup = operation == op_interp .or. operation == op_interp_slope
   end function is_lookup

   !> Whether its value follows from those of its operands in the same row.
   elemental logical function is_elementary(operation)
      integer, intent(in) :: operation
      is_elementary = .not. (operation >= op_variable .or. is_stored(operation) .or. &
                             is_closing(operation))
   end function is_elementary

end module srrfit_operations
