! The Voigt profile of unit area, and its derivatives. It is a Lorentzian averaged over a Gaussian,
! which the trapezoidal rule gives to the last bit once the Lorentzian's pole is allowed for. Its
! terms are all positive, so the far tails keep their digits.

!> The real or imaginary part of the profile's analytic form, or of its derivative of this order by
!> the offset x. The widths count by their size.
subroutine voigt(n, order, imaginary, x, sigma, gamma, v)
   integer, intent(in) :: n, order
   logical, intent(in) :: imaginary
   real(dp), intent(in) :: x(n), sigma(n), gamma(n)
   real(dp), intent(out) :: v(n)
   ! With this spacing the rule's error is exp(-39), as is the weight of the last node.
   real(dp), parameter :: spacing = 0.5_dp
   integer, parameter :: last = 13
   ! In these units a narrower Gaussian, or an offset further out, changes nothing but overflows.
   real(dp), parameter :: narrowest = 1e-100_dp, farthest = 1e150_dp
   integer :: k
   real(dp), parameter :: whole(-last:last) = exp(-([(k, k=-last, last)]*spacing)**2), &
                          halves(-last:last) = exp(-([(k + 0.5_dp, k=-last, last)]*spacing)**2)
   real(dp), dimension(n) :: unit, offset, width, damping, shift, a, b, re, im
   integer :: i

   unit = max(abs(sigma) + abs(gamma), tiny(unit))
   offset = min(farthest, abs(x)/unit)
   width = max(narrowest, sqrt(2.0_dp)*(abs(sigma)/unit))
   damping = abs(gamma)/unit
   ! The nodes are shifted by half their spacing where one would come near the pole.
   a = min(offset/width/spacing, 1e6_dp)
   shift = merge(0.5_dp, 0.0_dp, abs(a - int(a) - 0.5_dp) > 0.25_dp)
   v = 0
   do k = -last, last
      b = offset - (k + shift)*spacing*width
      a = 1/(b*b + damping*damping)
      re = damping*a  ! of i/(b + i damping)
      im = b*a
      a = merge(halves(k), whole(k), shift > 0)
      select case (order)
      case (0); v = v + a*re
      case (1); v = v + a*merge(re*re - im*im, -2*re*im, imaginary)
      case default; v = v + a*2*re*(3*im*im - re*re)
      end select
   end do
   v = v*(spacing/pi**1.5_dp)
   do i = 1, n
      if (damping(i) < pi/spacing*width(i) .and. offset(i) < 28*width(i)) call add_pole(i)
   end do
   v = v/unit
   do k = 1, order
      v = v/unit
   end do
   if (order == 1 .and. .not. imaginary) v = sign(1.0_dp, x)*v
   v = merge(v, nan, x == x .and. sigma == sigma .and. gamma == gamma)

contains

   !> Beyond 28 widths this term underflows.
   subroutine add_pole(row)
      integer, intent(in) :: row
      complex(dp), parameter :: turn = (0, -2)*pi/spacing
      complex(dp) :: z, wave, share, slope, term

      z = cmplx(offset(row), damping(row), dp)/width(row)
      wave = merge(1, -1, shift(row) > 0)*exp(turn*z)
      share = 1/(1 + wave)
      term = 2*exp(-z*z)*share/(sqrt(pi)*width(row)**(order + 1))
      slope = -2*z - turn*wave*share  ! of its logarithm
      if (order == 1) term = term*slope
      if (order == 2) term = term*(slope**2 - 2 - turn**2*wave*share**2)
      v(row) = v(row) + merge(aimag(term), real(term), imaginary)
   end subroutine add_pole

end subroutine voigt
