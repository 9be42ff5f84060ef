!> The operations that a formula is made of.
module srrfit_operations
   use, intrinsic :: iso_c_binding, only: c_double
   implicit none
   public
   private :: c_double

   enum, bind(c)
      ! Leaves, whose first operand is an index
      enumerator :: op_constant = 0, op_parameter, op_column
      ! One operand
      enumerator :: op_negative, op_exp, op_expm1, op_log, op_log1p, op_log10, op_sqrt, op_abs
      enumerator :: op_sin, op_cos, op_tan, op_asin, op_acos, op_atan
      enumerator :: op_sinh, op_cosh, op_tanh, op_asinh, op_acosh, op_atanh, op_erf, op_erfc
      ! Two operands
      enumerator :: op_add, op_subtract, op_multiply, op_divide, op_power, op_atan2, op_hypot
      enumerator :: op_minimum, op_maximum, op_less, op_less_equal, op_equal
      ! The chain rule's product, in which zero wins over infinity and NaN
      enumerator :: op_chain
      ! Three operands
      enumerator :: op_where
   end enum

   !> In the same order, and as numpy has them. Python finds each operation by its name.
   character(len=*), parameter :: operation_names(0:op_where) = [character(len=10) :: &
      "constant", "parameter", "column", &
      "negative", "exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", &
      "sin", "cos", "tan", "arcsin", "arccos", "arctan", &
      "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "erf", "erfc", &
      "add", "subtract", "multiply", "divide", "power", "arctan2", "hypot", &
      "minimum", "maximum", "less", "less_equal", "equal", "chain", "where"]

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

   pure integer function operand_count(operation)
      integer, intent(in) :: operation
      operand_count = count(operation >= [op_negative, op_add, op_where])
   end function operand_count

end module srrfit_operations
