!> Where an integration stands, and a step of it by the explicit pair of Dormand and Prince (1980),
!> of orders 5 and 4. The states go first. Their sensitivities then follow through the same stages,
!> whose derivatives are all found in one vector.
module srrfit_explicit
   use srrfit_base, only: dp
   use srrfit_right_side, only: right_side
   implicit none
   private
   public :: progress, explicit_stepper

   integer, parameter :: n_stages = 7
   real(dp), parameter :: c(n_stages) = [0.0_dp, 1/5.0_dp, 3/10.0_dp, 4/5.0_dp, 8/9.0_dp, 1.0_dp, &
      1.0_dp]
   real(dp), parameter :: a(6, 2:n_stages) = reshape([real(dp) :: 1/5.0_dp, 0, 0, 0, 0, 0, &
      3/40.0_dp, 9/40.0_dp, 0, 0, 0, 0, 44/45.0_dp, -56/15.0_dp, 32/9.0_dp, 0, 0, 0, &
      19372/6561.0_dp, -25360/2187.0_dp, 64448/6561.0_dp, -212/729.0_dp, 0, 0, &
      9017/3168.0_dp, -355/33.0_dp, 46732/5247.0_dp, 49/176.0_dp, -5103/18656.0_dp, 0, &
      35/384.0_dp, 0, 500/1113.0_dp, 125/192.0_dp, -2187/6784.0_dp, 11/84.0_dp], [6, 6])
   real(dp), parameter :: of_error(n_stages) = [71/57600.0_dp, 0.0_dp, -71/16695.0_dp, &
      71/1920.0_dp, -17253/339200.0_dp, 22/525.0_dp, -1/40.0_dp]
   !> Shampine's (1986), for the curve within a step.
   real(dp), parameter :: of_bulge(n_stages) = [-12715105075.0_dp/11282082432.0_dp, 0.0_dp, &
      87487479700.0_dp/32700410799.0_dp, -10690763975.0_dp/1880347072.0_dp, &
      701980252875.0_dp/199316789632.0_dp, -1453857185.0_dp/822651844.0_dp, &
      69997945.0_dp/29380423.0_dp]

   !> Its vectors have the states, and then the sensitivities of each state in turn.
   type :: progress
      real(dp) :: t = 0, tolerance = 0
      real(dp), allocatable :: w(:), slope(:)  !< now, and its derivative by time
      real(dp), allocatable :: ahead(:)  !< at the end of the step that was tried
      !> The coefficients of the share of that step, from 1 to 4.
      real(dp), allocatable :: curve(:, :)
      real(dp), allocatable :: floors(:)  !< below which a state's error is absolute
   end type progress

   type :: explicit_stepper
      real(dp), allocatable, private :: k(:, :), y(:, :)
   contains
      procedure :: begin, try, carry_sensitivities, stiffness, draw_curve, accept
   end type explicit_stepper

contains

   !> Make room.
   subroutine begin(self, now)
      class(explicit_stepper), intent(out) :: self
      type(progress), intent(in) :: now

      allocate (self%k(size(now%w), n_stages), self%y(size(now%floors), n_stages), source=0.0_dp)
   end subroutine begin

   !> The states after a step of h. Gives their error, in tolerances.
   real(dp) function try(self, side, now, h) result(error)
      class(explicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h

      self%k(:, 1) = now%slope
      call stages(size(now%floors), size(now%w), now%w, now%floors, self%k, self%y)
      now%ahead(:size(now%floors)) = self%y(:, n_stages)

   contains

      subroutine stages(n, length, w, floors, k, y)
         integer, intent(in) :: n, length
         real(dp), intent(in) :: w(length), floors(n)
         real(dp), intent(inout) :: k(length, n_stages), y(n, n_stages)
         integer :: s, i

         do s = 2, n_stages
            do i = 1, n
               y(i, s) = w(i) + h*sum(a(:s - 1, s)*k(i, :s - 1))
            end do
            call side%rates(now%t + c(s)*h, y(1, s), k(1, s))
         end do
         error = 0
         do i = 1, n
            error = error + (sum(of_error*k(i, :))*h/max(abs(w(i)), abs(y(i, n_stages)), &
               floors(i)))**2
         end do
         error = sqrt(error)/now%tolerance
      end subroutine stages

   end function try

   !> Take the sensitivities through the step that was tried. Gives their error, relative to the
   !> largest that each leaf has: it can be large where the states themselves are at rest.
   real(dp) function carry_sensitivities(self, side, now, h, is_long) result(error)
      class(explicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h
      logical, intent(in) :: is_long

      error = 0
      if (side%plan%n_leaves == 0) return
      call side%find_slopes(n_stages - 1, now%t + c(2:)*h, self%y(:, 2:))
      call stages(side%plan%n, side%plan%n_leaves, size(now%w), now%w, self%k, now%ahead)

   contains

      subroutine stages(n, m, length, w, k, z)
         integer, intent(in) :: n, m, length
         real(dp), intent(in) :: w(length)
         real(dp), intent(inout) :: k(length, n_stages), z(length)
         real(dp) :: weights(6), worst, largest, unit
         integer :: s, i, leaf, e

         do s = 2, n_stages
            weights = h*a(:, s)
            if (s == 2) k(n + 1:, 2:) = 0
            z(n + 1:) = w(n + 1:) + (weights(1)*k(n + 1:, 1) + weights(2)*k(n + 1:, 2) + &
               weights(3)*k(n + 1:, 3) + weights(4)*k(n + 1:, 4) + weights(5)*k(n + 1:, 5) + &
               weights(6)*k(n + 1:, 6))
            call side%sensitivity_rates(s - 1, z(n + 1), k(n + 1, s))
         end do
         do leaf = 1, merge(m, 0, is_long)
            worst = 0
            largest = tiny(h)
            do i = 1, n
               e = n + (i - 1)*m + leaf
               unit = 1/max(abs(z(i)), now%floors(i), sqrt(tiny(h)))
               worst = max(worst, abs(h*sum(of_error*k(e, :)))*unit)
               largest = max(largest, abs(z(e))*unit, abs(w(e))*unit)
            end do
            error = max(error, worst/largest)
         end do
      end subroutine stages

   end function carry_sensitivities

   !> The step times the fastest rate of the system, from the last two stages, which are at one
   !> time.
   pure real(dp) function stiffness(self, now, h)
      class(explicit_stepper), intent(in) :: self
      type(progress), intent(in) :: now
      real(dp), intent(in) :: h
      real(dp) :: in_rates, in_states, unit
      integer :: i

      in_rates = 0
      in_states = tiny(h)
      do i = 1, size(now%floors)
         unit = 1/max(abs(now%ahead(i)), now%floors(i))
         in_rates = in_rates + ((self%k(i, 7) - self%k(i, 6))*unit*h)**2
         in_states = in_states + ((self%y(i, 7) - self%y(i, 6))*unit)**2
      end do
      stiffness = sqrt(in_rates/in_states)
   end function stiffness

   !> For the step that was tried.
   pure subroutine draw_curve(self, now, h)
      class(explicit_stepper), intent(in) :: self
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h
      real(dp) :: rise, first, last, bulge
      integer :: i

      do i = 1, size(now%w)
         rise = now%ahead(i) - now%w(i)
         first = h*self%k(i, 1)
         last = h*self%k(i, n_stages)
         bulge = h*sum(of_bulge*self%k(i, :))
         now%curve(i, :) = [first, 3*rise - 2*first - last + bulge, first + last - &
            2*(rise + bulge), bulge]
      end do
   end subroutine draw_curve

   !> The last stage is the first of the next step.
   pure subroutine accept(self, now)
      class(explicit_stepper), intent(in) :: self
      type(progress), intent(inout) :: now
      now%slope(:) = self%k(:, n_stages)
   end subroutine accept

end module srrfit_explicit
