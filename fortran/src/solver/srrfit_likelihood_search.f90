!> The minimum of -2 log likelihood in the few parameters of a noise, by Newton's method on
!> differences. A size goes by its logarithm, so that it can cross decades, and may end at zero.
!> By reverse communication: evaluate at each of the points and tell, until finished.
module srrfit_likelihood_search
   use srrfit_base, only: dp, eps, infinity, nan, indices_of, is_finite
   use srrfit_whitening, only: cholesky
   use srrfit_triangle, only: forward_substitute
   implicit none
   private
   public :: likelihood_search

   !> A parameter is positive or zero; of either sign; or between -1 and 1.
   integer, parameter, public :: a_size = 0, signed = 1, a_correlation = 2
   integer, parameter :: surveying = 1, stepping = 2, shortening = 3
   !> In -2 log likelihood: a gain that is not worth a step, and the rise over a difference.
   real(dp), parameter :: negligible = 1e-11_dp, least_rise = 1e-6_dp, usual_rise = 1e-4_dp, &
                          most_rise = 1e-2_dp
   !> Of a logarithm: the longest step and difference. A step down of the third is the mark of a
   !> size that is on its way to zero.
   real(dp), parameter :: longest_step = 2, longest_difference = 0.2_dp, vanishing = 0.45_dp
   real(dp), parameter :: shorter(*) = [0.3_dp, 0.1_dp, 0.01_dp, 1e-3_dp]
   integer, parameter :: most_surveys = 100

   type :: likelihood_search
      logical :: finished = .true.
      integer, allocatable :: kinds(:)
      integer, allocatable :: families(:)  !< the members of one are never in the same row
      real(dp), allocatable :: highest(:)  !< of each coordinate
      real(dp), allocatable :: u(:)  !< the coordinates; minus infinity for a size of zero
      real(dp), allocatable :: errors(:)  !< their standard errors, in the end
      real(dp), allocatable :: points(:, :)
      real(dp) :: variance = 0  !< of a quantity that is told beside the function
      real(dp), allocatable, private :: h(:), step(:), beside(:)
      integer, allocatable, private :: moving(:), pairs(:, :)
      real(dp), private :: lowest = infinity, noise = 0
      integer, private :: phase = surveying, surveys = 0
   contains
      procedure :: begin, tell, values_at, stderr
   end type likelihood_search

contains

   !> The parameters at these coordinates.
   pure function values_at(self, u) result(values)
      class(likelihood_search), intent(in) :: self
      real(dp), intent(in) :: u(:)
      real(dp) :: values(size(u))

      values = u
      where (self%kinds == a_size) values = exp(u)
      where (self%kinds == a_correlation) values = tanh(u)
   end function values_at

   !> Of the parameters themselves. It is NaN for one that is zero.
   pure function stderr(self)
      class(likelihood_search), intent(in) :: self
      real(dp) :: stderr(size(self%u))

      stderr = self%errors
      where (self%kinds == a_size) stderr = stderr*exp(self%u)
      where (self%kinds == a_correlation) stderr = stderr/cosh(self%u)**2
   end function stderr

   !> From u. noise is what rounding leaves open in the function.
   subroutine begin(self, noise)
      class(likelihood_search), intent(inout) :: self
      real(dp), intent(in) :: noise

      if (.not. allocated(self%h)) self%h = spread(1e-3_dp, 1, size(self%u))
      self%noise = noise
      self%surveys = 0
      self%finished = .false.
      call survey(self)
   end subroutine begin

   !> Ask for the point, its neighbours along each axis, and two more for each pair of axes.
   subroutine survey(self)
      type(likelihood_search), intent(inout) :: self
      integer :: i, j, k, n

      self%phase = surveying
      self%surveys = self%surveys + 1
      self%errors = merge(infinity, nan, is_finite(self%u))
      self%variance = 0
      self%moving = indices_of(is_finite(self%u))
      n = size(self%moving)
      self%finished = n == 0 .or. self%surveys > most_surveys
      associate (families => self%families(self%moving))
         self%pairs = reshape([((i, j, i=1, j - 1), j=1, n)], [2, n*(n - 1)/2])
         self%pairs = self%pairs(:, indices_of(families(self%pairs(1, :)) &
            /= families(self%pairs(2, :))))
      end associate
      self%points = spread(self%u, 2, 1 + 2*n + 2*size(self%pairs, 2))
      do k = 1, n
         call move(2*k, self%moving(k:k))
      end do
      do k = 1, size(self%pairs, 2)
         call move(2*(n + k), self%moving(self%pairs(:, k)))
      end do

   contains

      subroutine move(first, axes)
         integer, intent(in) :: first, axes(:)

         self%points(axes, first) = self%u(axes) + self%h(axes)
         self%points(axes, first + 1) = self%u(axes) - self%h(axes)
      end subroutine move

   end subroutine survey

   !> Take the function at each point. It is infinite where the noise is not valid.
   subroutine tell(self, f, beside)
      class(likelihood_search), intent(inout) :: self
      real(dp), intent(in) :: f(:)
      real(dp), intent(in), optional :: beside(:)
      integer :: best, k

      if (self%phase == surveying) then
         self%lowest = f(1)
         self%beside = spread(0.0_dp, 1, size(f))
         if (present(beside)) self%beside = beside
         call take_survey(self, f - f(1))
         return
      end if
      best = minloc(f, dim=1, back=.true.)
      if (f(max(1, best)) < self%lowest) then
         self%u = self%points(:, best)
         call survey(self)
      else if (self%phase == stepping) then
         self%phase = shortening
         self%points = reshape([(min(self%highest, self%u + shorter(k)*self%step), k=1, &
            size(shorter))], &
                               [size(self%u), size(shorter)])
      else
         self%finished = .true.
      end if
   end subroutine tell

   subroutine take_survey(self, rises)
      type(likelihood_search), intent(inout) :: self
      real(dp), intent(in) :: rises(:)
      real(dp), dimension(size(self%moving)) :: slopes, bends, wanted, step
      real(dp) :: curvature(size(self%moving), size(self%moving)), floor
      logical :: is_off(size(self%moving))
      integer :: n, k

      n = size(self%moving)
      floor = max(1.0_dp, 1e3_dp*self%noise/least_rise)
      slopes = (rises(2:2*n:2) - rises(3:2*n + 1:2))/2
      bends = rises(2:2*n:2) + rises(3:2*n + 1:2)
      associate (h => self%h(self%moving), is_signed => self%kinds(self%moving) == signed)
         wanted = h*max(1e-3_dp, min(1e3_dp, sqrt(floor*usual_rise/max(abs(bends), tiny(floor)))))
         where (.not. is_finite(bends)) wanted = 1e-3_dp*h
         where (.not. is_signed) wanted = min(wanted, longest_difference)
         is_off = .not. (abs(bends) > floor*least_rise .and. abs(bends) < floor*most_rise) .and. &
            wanted /= h
      end associate
      if (any(is_off) .and. self%surveys < most_surveys/4 .or. .not. is_finite(sum(rises))) then
         self%h(self%moving) = merge(wanted, self%h(self%moving)/merge(1, 10, any(is_off)), is_off)
         call survey(self)
         return
      end if
      curvature = 0
      do k = 1, n
         curvature(k, k) = bends(k)
      end do
      do k = 1, size(self%pairs, 2)
         associate (i => self%pairs(1, k), j => self%pairs(2, k))
            curvature(i, j) = (sum(rises(2*(n + k):2*(n + k) + 1)) - bends(i) - bends(j))/2
            curvature(j, i) = curvature(i, j)
         end associate
      end do
      call solve(curvature, slopes, step, wanted)
      self%errors(self%moving) = sqrt(2*wanted)*self%h(self%moving)
      self%finished = .not. -sum(slopes*step)/2 > negligible + self%noise
      block
         real(dp), dimension(n) :: gradient, response

         gradient = (self%beside(2:2*n:2) - self%beside(3:2*n + 1:2))/2
         call solve(curvature, gradient, response, wanted)
         if (all(is_finite(wanted))) self%variance = -2*sum(gradient*response)
      end block
      self%step = spread(0.0_dp, 1, size(self%u))
      self%step(self%moving) = step*self%h(self%moving)
      self%step = self%step/max(1.0_dp, maxval(abs(self%step), self%kinds /= signed)/longest_step)
      self%phase = stepping
      self%points = spread(min(self%highest, self%u + self%step), 2, &
                           merge(2, 1, any(self%kinds == a_size .and. self%step < -vanishing)))
      if (size(self%points, 2) == 1) return
      where (self%kinds == a_size .and. self%step < -vanishing) self%points(:, 2) = -infinity
   end subroutine take_survey

   !> Newton's step, damped until the curvature is positive; and the diagonal of its inverse, which
   !> is infinite if it needed that.
   pure subroutine solve(curvature, slopes, step, variances)
      real(dp), intent(in) :: curvature(:, :), slopes(:)
      real(dp), intent(out) :: step(:), variances(:)
      real(dp), dimension(size(slopes), size(slopes)) :: root, inverse
      real(dp) :: damping
      integer :: k, bad_row

      damping = 0
      do
         root = curvature
         do k = 1, size(slopes)
            root(k, k) = root(k, k) + damping*max(abs(curvature(k, k)), eps*least_rise)
         end do
         call cholesky(root, bad_row)
         if (bad_row == 0 .or. damping > 1/eps) exit
         damping = max(1e-3_dp, 4*damping)
      end do
      inverse = 0
      do k = 1, size(slopes)
         inverse(k, k) = 1
         call forward_substitute(root, inverse(:, k))
      end do
      step = -matmul(matmul(inverse, slopes), inverse)
      variances = merge(sum(inverse**2, dim=1), infinity, damping == 0)
   end subroutine solve

end module srrfit_likelihood_search
