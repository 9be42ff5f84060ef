!> The derivative of each elementary operation by each of its operands, as nodes of a graph.
module srrfit_partials
   use srrfit_base, only: dp, pi
   use srrfit_graph, only: graph, emit, constant, zero, one
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: partial

contains

   !> The derivative of node v by its i-th operand.
   integer function partial(self, v, node, i) result(d)
      class(graph), intent(inout) :: self
      integer, intent(in) :: v, node(4), i
      integer :: a, b, t

      a = node(2)
      b = node(3)
      select case (node(1))
      case (op_add); d = one
      case (op_subtract); d = constant(self, merge(1.0_dp, -1.0_dp, i == 1))
      case (op_negative); d = constant(self, -1.0_dp)
      case (op_multiply); d = merge(b, a, i == 1)
      case (op_divide)
         d = inverse(b)
         if (i == 2) d = by_number(op_multiply, of(op_chain, v, d), -1.0_dp)
      case (op_power)
         if (i == 1) d = of(op_chain, b, of(op_power, a, of(op_subtract, b, one)))
         if (i == 2) d = of(op_chain, v, of(op_log, a))
      case (op_exp); d = v
      case (op_expm1); d = of(op_exp, a)
      case (op_log); d = inverse(a)
      case (op_log1p); d = inverse(of(op_add, a, one))
      case (op_log10); d = inverse(by_number(op_multiply, a, log(10.0_dp)))
      case (op_sqrt); d = inverse(of(op_add, v, v))
      case (op_abs); d = by_number(op_add, by_number(op_multiply, of(op_less, a, zero), -2.0_dp), &
                                   1.0_dp)
      case (op_sin); d = of(op_cos, a)
      case (op_cos); d = of(op_negative, of(op_sin, a))
      case (op_tan); d = of(op_add, one, square(v))
      case (op_asin, op_acos, op_atanh)
         t = of(op_subtract, one, a)
         d = of(op_multiply, t, of(op_add, one, a))
         if (node(1) /= op_atanh) d = of(op_sqrt, d)
         d = by_number(op_multiply, inverse(d), merge(-1.0_dp, 1.0_dp, node(1) == op_acos))
      case (op_atan); d = inverse(of(op_add, one, square(a)))
      case (op_atan2)
         t = inverse(of(op_hypot, a, b))
         d = of(op_chain, merge(b, a, i == 1), t)
         d = by_number(op_multiply, of(op_chain, d, t), merge(1.0_dp, -1.0_dp, i == 1))
      case (op_hypot); d = of(op_chain, merge(a, b, i == 1), inverse(v))
      case (op_sinh); d = of(op_cosh, a)
      case (op_cosh); d = of(op_sinh, a)
      case (op_tanh); d = square(inverse(of(op_cosh, a)))
      case (op_asinh); d = inverse(of(op_cosh, v))
      case (op_acosh); d = inverse(of(op_sinh, v))
      case (op_erf, op_erfc)
         d = of(op_exp, of(op_negative, square(a)))
         d = by_number(op_multiply, d, merge(2, -2, node(1) == op_erf)/sqrt(pi))
      case (op_erfcx); d = of(op_erfcx_slope, a)
      case (op_gamma); d = of(op_multiply, v, of(op_lgamma_slope, a))
      case (op_lgamma); d = of(op_lgamma_slope, a)
      case (op_expit); d = of(op_multiply, v, of(op_expit, of(op_negative, a)))
      case (op_lambertw)
         t = of(op_exp, v)
         d = inverse(of(op_multiply, t, of(op_add, one, v)))
      case (op_j0); d = of(op_negative, of(op_j1, a))
      case (op_j1); d = of(op_j1_slope, a)
      case (op_i0); d = of(op_i1, a)
      case (op_i1); d = of(op_i1_slope, a)
      case (op_sinc); d = of(op_sinc_slope, a)
      case (op_heaviside)
         d = zero
         if (i == 2) d = of(op_equal, a, zero)
      case (op_voigt); d = emit(self, op_voigt + i, a, b, node(4))
      case (op_interp); d = emit(self, op_interp_slope, a, b, node(4))
      case (op_minimum, op_maximum)
         d = of(op_equal, v, a)
         if (i == 2) d = of(op_subtract, one, d)
      case (op_where)
         d = zero
         if (i > 1) d = of(op_equal, a, zero)
         if (i == 2) d = of(op_subtract, one, d)
      case default; d = zero
      end select

   contains

      integer function of(operation, first, second)
         integer, intent(in) :: operation, first
         integer, intent(in), optional :: second
         of = emit(self, operation, first, second)
      end function of

      integer function by_number(operation, first, number)
         integer, intent(in) :: operation, first
         real(dp), intent(in) :: number
         by_number = of(operation, first, constant(self, number))
      end function by_number

      integer function inverse(x)
         integer, intent(in) :: x
         inverse = of(op_divide, one, x)
      end function inverse

      integer function square(x)
         integer, intent(in) :: x
         square = of(op_multiply, x, x)
      end function square

   end function partial

end module srrfit_partials
