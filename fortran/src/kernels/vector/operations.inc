! The operations of a formula, on strips of rows. Never reassociate this file.

!> Run a list of (operation, three operand registers, result register).
subroutine execute(steps, code, groups, n_registers, registers)
   integer, intent(in) :: steps, code(5, steps), groups, n_registers
   real(dp), intent(inout) :: registers(8*groups, n_registers)
   integer :: k

   do k = 1, steps
      call operate(code(1, k), groups, registers(:, code(2, k)), registers(:, code(3, k)), &
                   registers(:, code(4, k)), registers(:, code(5, k)))
   end do
end subroutine execute

subroutine operate(operation, groups, a, b, c, v)
   integer, intent(in) :: operation, groups
   real(dp), intent(in) :: a(8*groups), b(8*groups), c(8*groups)
   real(dp), intent(out) :: v(8*groups)
   real(dp) :: chosen, other
   integer :: i

   select case (operation)
   case (op_add); v = a + b
   case (op_subtract); v = a - b
   case (op_multiply); v = a*b
   case (op_divide); v = a/b
   case (op_power); v = a**b
   case (op_negative); v = -a
   case (op_exp); call exponentials(groups, a, v)
   case (op_log); v = log(a)
   case (op_log10); v = log10(a)
   case (op_sqrt); v = sqrt(a)
   case (op_abs); v = abs(a)
   case (op_sin); v = sin(a)
   case (op_cos); v = cos(a)
   case (op_tan); v = tan(a)
   case (op_asin); v = asin(a)
   case (op_acos); v = acos(a)
   case (op_atan); v = atan(a)
   case (op_atan2); v = atan2(a, b)
   case (op_hypot); v = hypot(a, b)
   case (op_sinh); v = sinh(a)
   case (op_cosh); v = cosh(a)
   case (op_tanh); v = tanh(a)
   case (op_asinh); v = asinh(a)
   case (op_acosh); v = acosh(a)
   case (op_atanh); v = atanh(a)
   case (op_erf); v = erf(a)
   case (op_erfc); v = erfc(a)
   case (op_erfcx); v = erfc_scaled(a)
   case (op_gamma); v = gamma(a)
   case (op_lgamma); v = log_gamma(a)
   case (op_expit); v = 1/(1 + exp(-a))
   case (op_lambertw); v = lambert_w(a)
   case (op_j0); v = bessel_j0(a)
   case (op_j1); v = bessel_j1(a)
   case (op_i0); v = bessel_i(0, a)
   case (op_i1); v = bessel_i(1, a)
   case (op_sinc); v = sinc(a)
   case (op_sign); v = merge(sign(1.0_dp, a), a, abs(a) > 0)
   case (op_heaviside); v = merge(b, merge(merge(1.0_dp, 0.0_dp, a > 0), a, a == a), a == 0)
   case (op_erfcx_slope); v = erfcx_slope(a)
   case (op_lgamma_slope); v = digamma(a)
   case (op_j1_slope); v = (bessel_j0(a) - bessel_jn(2, a))/2
   case (op_i1_slope); v = (bessel_i(0, a) + bessel_i(2, a))/2
   case (op_sinc_slope); v = sinc_slope(a)
   case (op_voigt); call voigt(size(v), 0, .false., a, b, c, v)
   case (op_voigt_by_x); call voigt(size(v), 1, .false., a, b, c, v)
   case (op_voigt_by_sigma)  ! the profile obeys the heat equation
      call voigt(size(v), 2, .false., a, b, c, v)
      v = b*v
   case (op_voigt_by_gamma)
      call voigt(size(v), 1, .true., a, b, c, v)
      v = -sign(1.0_dp, c)*v
   case (op_less); v = merge(1.0_dp, 0.0_dp, a < b)
   case (op_less_equal); v = merge(1.0_dp, 0.0_dp, a <= b)
   case (op_equal); v = merge(1.0_dp, 0.0_dp, a == b)
   case (op_expm1); v = [(expm1(a(i)), i=1, size(a))]
   case (op_log1p); v = [(log1p(a(i)), i=1, size(a))]
   case (op_minimum); v = merge(a, b, a <= b .or. a /= a)  ! NaN wins, as in numpy
   case (op_maximum); v = merge(a, b, a >= b .or. a /= a)
   case (op_chain)
      do i = 1, size(a)
         chosen = merge(0.0_dp, a(i)*b(i), a(i) == 0)
         v(i) = merge(0.0_dp, chosen, b(i) == 0)
      end do
   case (op_where)
      do i = 1, size(a)
         chosen = b(i)
         other = c(i)
         v(i) = merge(chosen, other, a(i) /= 0)
      end do
   ! These are no work for this kernel, but a search asks it for a value of roughly the right size.
   case (op_along, op_cumsum, op_convolve, op_integral); v = a
   case (op_root); v = b
   case (op_interp, op_solution); v = c
   case (op_variable); v = merge(a/2 + b/2, 1.0_dp, abs(a + b) <= huge(a))
   case default; v = nan
   end select
end subroutine operate

!> exp, to within one unit in the last place. It needs no library and no table, so that it is a
!> vector loop on every CPU, with no slow path for results out of range.
subroutine exponentials(groups, a, v)
   integer, intent(in) :: groups
   real(dp), intent(in) :: a(8*groups)
   real(dp), intent(out) :: v(8*groups)
   real(dp), parameter :: log2_high = 0.6931471803691238_dp, log2_low = 1.9082149292705877e-10_dp
   !> Adding this rounds to an integer, and leaves that in the last bits as a biased exponent.
   real(dp), parameter :: rounder = 1.5_dp*2.0_dp**52 + 1023
   !> Chebyshev's fit to (exp(r) - 1 - r)/r^2, for r within log(2)/2 of zero.
   real(dp), parameter :: c(0:9) = [0.5000000000000001_dp, 0.16666666666666669_dp, &
      0.041666666666624136_dp, 0.008333333333330063_dp, 0.001388888891720967_dp, &
      0.00019841269863050506_dp, 2.4801521302241082e-05_dp, 2.7557268464831627e-06_dp, &
      2.7620085455018414e-07_dp, 2.510038319586702e-08_dp]
   real(dp) :: x, k, series, half
   integer(i8) :: far
   integer :: i

   far = 0
   do i = 1, 8*groups
      far = far + merge(1_i8, 0_i8, abs(a(i)) > 708)
   end do
   if (far == 0) then
      do i = 1, 8*groups
         call reduce(a(i), k, series)
         v(i) = series*power_of_two(k)
      end do
      return
   end if
   do i = 1, 8*groups  ! the power is in two halves, each of which is a normal number
      x = merge(0.0_dp, a(i), abs(a(i)) > 746)
      call reduce(x, k, series)
      half = 0.5_dp*(k - rounder) + rounder
      series = (series*power_of_two(half))*power_of_two((k - half) + rounder)
      v(i) = merge(merge(0.0_dp, infinity, a(i) < 0), series, abs(a(i)) > 746)
   end do

contains

   subroutine reduce(x, k, series)
      real(dp), intent(in) :: x
      real(dp), intent(out) :: k, series
      real(dp) :: r, r2, r4

      k = x*(1/log(2.0_dp)) + rounder
      r = (x - (k - rounder)*log2_high) - (k - rounder)*log2_low
      r2 = r*r
      r4 = r2*r2
      series = ((c(2) + c(3)*r) + r2*(c(4) + c(5)*r)) + r4*((c(6) + c(7)*r) + r2*(c(8) + c(9)*r))
      series = 1 + (r + r2*((c(0) + c(1)*r) + r2*series))
   end subroutine reduce

   real(dp) function power_of_two(rounded)
      real(dp), intent(in) :: rounded
      power_of_two = transfer(ishft(transfer(rounded, 0_i8), 52), rounded)
   end function power_of_two

end subroutine exponentials

!> Copy n values of a data column into a register, repeating the last to the end of the strip.
subroutine fill_register(n, length, column, register)
   integer, intent(in) :: n, length
   real(dp), intent(in) :: column(n)
   real(dp), intent(out) :: register(length)

   register(:n) = column
   register(n + 1:) = column(n)
end subroutine fill_register
