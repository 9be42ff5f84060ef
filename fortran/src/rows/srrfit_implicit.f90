!> A step of stiff rate equations by the Radau IIA method of order 5 (Hairer and Wanner, 1996,
!> section IV.8). The stages of the sensitivities solve a linear system with Newton's own matrix.
module srrfit_implicit
   use srrfit_base, only: dp, infinity
   use srrfit_explicit, only: progress
   use srrfit_right_side, only: right_side
   implicit none
   private
   public :: implicit_stepper

   real(dp), parameter :: r6 = sqrt(6.0_dp), c(3) = [(4 - r6)/10, (4 + r6)/10, 1.0_dp]
   real(dp), parameter :: a(3, 3) = reshape([(88 - 7*r6)/360, (296 + 169*r6)/1800, (16 - r6)/36, &
      (296 - 169*r6)/1800, (88 + 7*r6)/360, (16 + r6)/36, &
      (-2 + 3*r6)/225, (-2 - 3*r6)/225, 1/9.0_dp], [3, 3])
   !> The real eigenvalue of that matrix, and the weights of the stages in the estimate of the
   !> error.
   real(dp), parameter :: filter = 0.27488882959567734_dp
   real(dp), parameter :: of_error(3) = filter*[-13 - 7*r6, -13 + 7*r6, -1.0_dp]/3
   integer, parameter :: most_iterations = 8
   real(dp), parameter :: converged = 1e-2_dp  !< in tolerances: the last correction of Newton's

   type :: implicit_stepper
      real(dp) :: last_step = 0  !< if the curve of that step can predict the next
      real(dp) :: fastest = 0  !< a bound on the rates at which the system relaxes
      real(dp), allocatable, private :: z(:, :), y(:, :), f(:, :), newton(:, :), j(:, :), &
         change(:, :)
      real(dp), allocatable, private :: s(:, :), s_rates(:, :), s_change(:, :), units(:)
      integer, allocatable, private :: pivots(:)
   contains
      procedure :: try, carry_sensitivities, draw_curve
   end type implicit_stepper

contains

   !> The states after a step of h. Gives their error, in tolerances. Its estimate is of order 3, so
   !> a tolerance to the power of 2/3 serves.
   real(dp) function try(self, side, now, h) result(error)
      class(implicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h
      real(dp) :: tolerance, size_of_change, before, share
      integer :: n, stage, iteration, other

      n = side%plan%n
      if (.not. allocated(self%z)) then
         allocate (self%z(n, 3), self%y(n, 4), self%f(n, 3), self%change(n, 3), self%j(n, n))
         allocate (self%newton(3*n, 3*n), self%pivots(3*n), self%units(n))
         allocate (self%s(size(now%w) - n, 3), self%s_rates(size(now%w) - n, 3), &
                   self%s_change(size(now%w) - n, 3))
      end if
      tolerance = 0.1_dp*now%tolerance**(2/3.0_dp)
      self%z = 0
      do stage = 1, merge(3, 0, self%last_step /= 0)
         share = 1 + c(stage)*h/self%last_step
         self%z(:, stage) = now%curve(:n, 1)*(share - 1) + now%curve(:n, 2)*(share**2 - 1) + &
                            now%curve(:n, 3)*(share**3 - 1)
      end do
      error = infinity
      before = infinity
      self%y(:, 4) = now%w(:n)
      do iteration = 1, most_iterations
         do stage = 1, 3
            self%y(:, stage) = now%w(:n) + self%z(:, stage)
            call side%rates(now%t + c(stage)*h, self%y(:, stage), self%f(:, stage))
         end do
         if (mod(iteration, 3) == 1) call factor_newton(self, side, now%t, h)
         do stage = 1, 3
            self%change(:, stage) = -self%z(:, stage)
            do other = 1, 3
               self%change(:, stage) = self%change(:, stage) + h*a(stage, other)*self%f(:, other)
            end do
         end do
         call solve(3*n, 1, self%newton, self%pivots, self%change)
         self%z(:, :) = self%z + self%change
         self%units(:) = 1/max(abs(now%w(:n)), abs(now%w(:n) + self%z(:, 3)), now%floors)
         size_of_change = 0
         do stage = 1, 3
            size_of_change = size_of_change + sum((self%change(:, stage)*self%units)**2)
         end do
         size_of_change = sqrt(size_of_change)/tolerance
         if (size_of_change < converged) exit
         if (.not. size_of_change < 2*before .or. iteration == most_iterations) return
         before = size_of_change
      end do
      now%ahead(:n) = now%w(:n) + self%z(:, 3)
      error = estimate(self, side, now, h)/tolerance
   end function try

   !> I - h A J, with the J of each stage. That of the start is found with them.
   subroutine factor_newton(self, side, t, h)
      type(implicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      real(dp), intent(in) :: t, h
      integer :: n, stage, other, i

      n = side%plan%n
      call side%find_slopes(4, t + [c, 0.0_dp]*h, self%y)
      do other = 1, 3
         call side%jacobian(other, self%j)
         do stage = 1, 3
            self%newton((stage - 1)*n + 1:stage*n, (other - 1)*n + 1:other*n) = -h*a(stage, &
               other)*self%j
         end do
      end do
      do i = 1, 3*n
         self%newton(i, i) = self%newton(i, i) + 1
      end do
      call factor(3*n, self%newton, self%pivots)
   end subroutine factor_newton

   !> The difference from a method of order 3, with its stiff part damped.
   real(dp) function estimate(self, side, now, h)
      type(implicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      type(progress), intent(in) :: now
      real(dp), intent(in) :: h
      integer :: pivots(side%plan%n), i

      associate (n => side%plan%n, error => self%change(:, 1))
         call side%jacobian(4, self%j)
         self%fastest = 0
         do i = 1, n
            self%fastest = max(self%fastest, sum(abs(self%j(i, :))/self%units)*self%units(i))
            self%j(i, :) = -h*filter*self%j(i, :)
            self%j(i, i) = self%j(i, i) + 1
         end do
         call factor(n, self%j, pivots)
         call side%rates(now%t, now%w, error)
         error = h*filter*error + of_error(1)*self%z(:, 1) + of_error(2)*self%z(:, 2) + &
                 of_error(3)*self%z(:, 3)
         call solve(n, 1, self%j, pivots, error)
         estimate = sqrt(sum((error*self%units)**2))
      end associate
   end function estimate

   !> Take the sensitivities through the step that was tried. Newton's matrix is from before the
   !> stages had settled, so the solution is refined once.
   subroutine carry_sensitivities(self, side, now, h)
      class(implicit_stepper), intent(inout) :: self
      type(right_side), intent(inout) :: side
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h
      integer :: n, pass, stage

      n = side%plan%n
      if (side%plan%n_leaves == 0) return
      do stage = 1, 3
         self%y(:, stage) = now%w(:n) + self%z(:, stage)
      end do
      call side%find_slopes(3, now%t + c*h, self%y)
      self%s = 0
      do pass = 1, 2
         do stage = 1, 3
            now%ahead(n + 1:) = now%w(n + 1:) + self%s(:, stage)
            call side%sensitivity_rates(stage, now%ahead(n + 1:), self%s_rates(:, stage))
         end do
         do stage = 1, 3
            self%s_change(:, stage) = h*(a(stage, 1)*self%s_rates(:, 1) + a(stage, 2)* &
               self%s_rates(:, 2) + a(stage, 3)*self%s_rates(:, 3)) - self%s(:, stage)
         end do
         call solve(3*n, side%plan%n_leaves, self%newton, self%pivots, self%s_change)
         self%s(:, :) = self%s + self%s_change
      end do
      now%ahead(n + 1:) = now%w(n + 1:) + self%s(:, 3)
   end subroutine carry_sensitivities

   !> The cubic through the stages of the step that was tried.
   pure subroutine draw_curve(self, now, h)
      class(implicit_stepper), intent(inout) :: self
      type(progress), intent(inout) :: now
      real(dp), intent(in) :: h

      self%last_step = h
      call through(self%z, now%curve(:size(self%z, 1), :))
      call through(self%s, now%curve(size(self%z, 1) + 1:, :))

   contains

      pure subroutine through(z, curve)
         real(dp), intent(in) :: z(:, :)
         real(dp), intent(out) :: curve(:, :)
         real(dp) :: first, second
         integer :: i

         do i = 1, size(z, 1)
            first = (z(i, 2)/c(2) - z(i, 1)/c(1))/(c(2) - c(1))
            second = ((z(i, 3) - z(i, 2)/c(2))/(1 - c(2)) - first)/(1 - c(1))
            curve(i, :) = [z(i, 1)/c(1) - c(1)*(first - c(2)*second), &
               first - (c(1) + c(2))*second, &
                           second, 0.0_dp]
         end do
      end subroutine through

   end subroutine draw_curve

   !> Gauss's elimination with partial pivoting. The diagonal keeps the inverse of each pivot.
   pure subroutine factor(n, matrix, pivots)
      integer, intent(in) :: n
      real(dp), intent(inout) :: matrix(n, n)
      integer, intent(out) :: pivots(n)
      real(dp) :: held
      integer :: k, j, i

      do k = 1, n
         pivots(k) = k
         do i = k + 1, n
            if (abs(matrix(i, k)) > abs(matrix(pivots(k), k))) pivots(k) = i
         end do
         do j = k, n
            held = matrix(pivots(k), j)
            matrix(pivots(k), j) = matrix(k, j)
            matrix(k, j) = held
            if (j == k) then
               matrix(k, k) = 1/held
               matrix(k + 1:, k) = matrix(k + 1:, k)*(1/held)
            else if (held /= 0) then
               do i = k + 1, n
                  matrix(i, j) = matrix(i, j) - held*matrix(i, k)
               end do
            end if
         end do
      end do
   end subroutine factor

   !> For m right-hand sides, each of which is a row of b.
   pure subroutine solve(n, m, matrix, pivots, b)
      integer, intent(in) :: n, m, pivots(n)
      real(dp), intent(in) :: matrix(n, n)
      real(dp), intent(inout) :: b(m, n)
      real(dp) :: x(n), held
      integer :: k, side

      do side = 1, m
         x = b(side, :)
         do k = 1, n
            held = x(pivots(k))
            x(pivots(k)) = x(k)
            x(k) = held
            x(k + 1:) = x(k + 1:) - held*matrix(k + 1:, k)
         end do
         do k = n, 1, -1
            held = x(k)*matrix(k, k)
            x(k) = held
            x(:k - 1) = x(:k - 1) - held*matrix(:k - 1, k)
         end do
         b(side, :) = x
      end do
   end subroutine solve

end module srrfit_implicit
