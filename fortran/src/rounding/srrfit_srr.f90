!> Sequential rounding and refitting, on the factor: Le Roy (1998), sections IV and V.
!> A linear fit needs nothing else. A nonlinear one gives a new factor after each parameter.
module srrfit_srr
   use srrfit_base, only: dp, i8, eps, noise_margin, indices_of, norm
   use srrfit_decimal, only: round_at
   use srrfit_factor, only: triangular_factor
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_rank, only: row_norms
   use srrfit_solution, only: error_model, sensitivity_share
   use srrfit_sparse, only: sparse_rows
   use srrfit_triangle, only: forward_substitute
   implicit none
   private
   public :: rounding_rule, rounder

   real(dp), parameter :: papers_confidence = 0.95_dp  !< whatever the fit's, so that digits compare

   type :: rounding_rule
      logical :: last_first = .false.  !< otherwise the largest relative uncertainty goes first
      integer :: digit = 1
      !> NLLSSRR's variant: a value under half its uncertainty becomes 0, and the last parameter is
      !> rounded at its sensitivity only if it is the only one.
      logical :: drop_insignificant = .false.
   end type rounding_rule

   type :: rounder
      type(rounding_rule) :: rule
      logical :: absolute_sigma = .false.
      integer :: n_priors = 0
      real(dp) :: noise_floor = 0  !< for an exact fit, what stands in for the scatter
      real(dp), allocatable :: lower(:), upper(:)  !< of every parameter
      real(dp), allocatable :: origin(:)  !< the point that the factor's steps are measured from
      integer, allocatable :: free(:)  !< the parameter in each column of the factor
      type(triangular_factor) :: factor
      real(dp), allocatable :: inverse(:, :), grouped_spreads(:)  !< one of the two
      logical :: one_at_a_time = .false.  !< groups or not
      real(dp), allocatable :: last_digits(:)  !< of the size at which each value was rounded, or 0
      integer, allocatable :: turns(:)  !< which grow in the order in which the values were held
      integer :: n_turns = 0
   contains
      procedure :: adopt, values, spreads, next_to_round, propose, rounded, misfit_with, hold, &
         stand_still, find_noise_floor
   end type rounder

contains

   !> Go on from a factor of these free parameters, whose steps are measured from origin.
   subroutine adopt(self, factor, free, origin)
      class(rounder), intent(inout) :: self
      type(triangular_factor), intent(in) :: factor
      integer, intent(in) :: free(:)
      real(dp), intent(in) :: origin(:)

      self%factor = factor
      if (allocated(self%factor%unweighted)) deallocate (self%factor%unweighted)
      if (allocated(self%factor%grouped_unweighted)) deallocate (self%factor%grouped_unweighted)
      self%free = free
      self%origin = origin
      if (.not. allocated(self%last_digits)) allocate (self%last_digits(size(origin)), &
          source=0.0_dp)
      if (.not. allocated(self%turns)) allocate (self%turns(size(origin)), source=0)
      call invert(self)
   end subroutine adopt

   subroutine invert(self)
      type(rounder), intent(inout) :: self
      type(kernel_set) :: kernels
      type(sparse_rows) :: inverse

      if (allocated(self%inverse)) deallocate (self%inverse)
      if (self%factor%is_grouped()) then
         inverse = self%factor%grouped%inverse()
         self%grouped_spreads = inverse%row_norms()
         return
      end if
      allocate (self%inverse(size(self%free), size(self%free)))
      kernels = best_kernels()
      call kernels%invert(size(self%free), size(self%free) + 1, self%factor%r, self%inverse)
   end subroutine invert

   !> The root of V(j, j) for each free parameter.
   pure function spreads(self)
      class(rounder), intent(in) :: self
      real(dp) :: spreads(size(self%free))

      if (allocated(self%inverse)) spreads = row_norms(self%inverse)
      if (.not. allocated(self%inverse)) spreads = self%grouped_spreads
   end function spreads

   !> The best values with the rounded ones held. Solving the reduced factor is eq. 6.
   pure function values(self)
      class(rounder), intent(in) :: self
      real(dp) :: values(size(self%origin))

      values = self%origin
      values(self%free) = values(self%free) + self%factor%step()
      values = max(self%lower, min(self%upper, values))
   end function values

   !> The columns of the factor whose turn it is. The shared parameters go one at a time. The
   !> groups are then independent, and one parameter of each goes at once.
   pure function next_to_round(self) result(columns)
      class(rounder), intent(in) :: self
      integer, allocatable :: columns(:)
      real(dp) :: current(size(self%origin)), precision(size(self%free))
      integer :: j

      if (self%rule%last_first) then
         precision = [(-j, j=1, size(precision))]
      else
         current = self%values()
         precision = abs(current(self%free))/self%spreads()
      end if
      if (self%one_at_a_time .or. .not. self%factor%is_grouped()) then
         columns = [max(1, minloc(precision, dim=1))]
         return
      end if
      associate (group => self%factor%grouped%group)
         if (any(group == 0)) then
            columns = [minloc(precision, dim=1, mask=group == 0)]
            return
         end if
         allocate (columns(maxval(group)), source=0)
         do j = 1, size(group)
            if (columns(group(j)) == 0) columns(group(j)) = j
            if (precision(j) < precision(columns(group(j)))) columns(group(j)) = j
         end do
      end associate
      columns = pack(columns, columns > 0)
   end function next_to_round

   !> The root of V(column, column).
   pure real(dp) function spread_of(self, column)
      type(rounder), intent(in) :: self
      integer, intent(in) :: column
      real(dp), allocatable :: row(:)

      if (self%factor%is_grouped()) then
         spread_of = self%grouped_spreads(column)
         return
      end if
      allocate (row(column:size(self%free)), source=0.0_dp)
      row(column) = self%factor%r(column, column)
      call forward_substitute(self%factor%r(column:, column:), row)
      spread_of = norm(row)/abs(self%factor%r(column, column))
   end function spread_of

   !> The value of parameter j, rounded at a digit of the width.
   real(dp) function rounded(self, j, value, width, extra_digits)
      class(rounder), intent(inout) :: self
      integer, intent(in) :: j, extra_digits
      real(dp), intent(in) :: value, width

      rounded = round_at(value, width, self%rule%digit + extra_digits, self%lower(j), self%upper(j))
      self%last_digits(j) = width*0.1_dp**(self%rule%digit + extra_digits - 1)
   end function rounded

   !> The decimals that the rule gives these columns' parameters, or ones with more digits.
   subroutine propose(self, columns, extra_digits, rounded)
      class(rounder), intent(inout) :: self
      integer, intent(in) :: columns(:), extra_digits
      real(dp), allocatable, intent(out) :: rounded(:)
      real(dp) :: current(size(self%origin))
      real(dp) :: scale, coverage, stderr, width, sensitivity
      type(error_model) :: errors
      integer(i8) :: dof
      integer :: j, k

      allocate (rounded(size(columns)))
      current = self%values()
      errors = error_model(self%absolute_sigma, papers_confidence)
      dof = max(1_i8, self%factor%n_rows + self%n_priors - size(self%free))
      scale = max(errors%scale(self%factor%rest(), dof), self%noise_floor)
      coverage = errors%coverage(dof)
      do k = 1, size(columns)
         j = self%free(columns(k))
         stderr = scale*spread_of(self, columns(k))
         width = coverage*stderr
         if (size(self%free) == 1 .and. &
             (size(current) == 1 .or. .not. self%rule%drop_insignificant)) then
            sensitivity = sensitivity_share*sqrt(real(self%factor%n_rows, dp))*stderr  ! eq. 5
            if (sensitivity < stderr .and. self%noise_floor == 0) width = sensitivity
         end if
         rounded(k) = self%rounded(j, current(j), width, extra_digits)
         if (self%rule%drop_insignificant .and. abs(current(j)) < coverage*stderr/2) then
            if (self%lower(j) <= 0 .and. self%upper(j) >= 0 .and. extra_digits == 0) rounded(k) = 0
         end if
      end do
   end subroutine propose

   !> The root of chi2 with the parameters of one turn at these values and the rest refitted, if
   !> the model is linear.
   pure real(dp) function misfit_with(self, columns, values)
      class(rounder), intent(in) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: values(:)
      real(dp) :: step(size(self%free))
      integer :: k

      step = self%factor%step()
      misfit_with = &
         norm([self%factor%rest(), (values - self%origin(self%free(columns)) - step(columns)) &
                          /[(spread_of(self, columns(k)), k=1, size(columns))]])
   end function misfit_with

   !> Take the origin for the minimum.
   pure subroutine stand_still(self)
      class(rounder), intent(inout) :: self
      call self%factor%set_right_side(spread(0.0_dp, 1, size(self%free)), self%factor%total())
   end subroutine stand_still

   !> Fix these columns' parameters at these values.
   subroutine hold(self, columns, values)
      class(rounder), intent(inout) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: values(:)
      real(dp) :: step(size(self%free))
      logical :: stays(size(self%free))
      integer :: j

      stays = .true.
      stays(columns) = .false.
      step = 0
      step(columns) = values - self%origin(self%free(columns))
      self%origin(self%free(columns)) = values
      self%n_turns = self%n_turns + 1
      self%turns(self%free(columns)) = self%n_turns
      self%free = pack(self%free, stays)
      if (self%factor%is_grouped()) then
         call self%factor%shift(step)
         call self%factor%keep(indices_of(stays))
         call invert(self)
         return
      end if
      do j = size(stays), 1, -1
         if (.not. stays(j)) call self%factor%hold(j, step(j), self%inverse)
      end do
   end subroutine hold

   !> An exact fit has no scatter but rounding errors, and those need not average out over the data.
   subroutine find_noise_floor(self)
      class(rounder), intent(inout) :: self
      real(dp) :: noise

      noise = noise_margin*eps*norm(self%factor%column_norms()*self%origin(self%free))
      self%noise_floor = merge(noise, 0.0_dp, &
                               self%factor%rest() <= noise/4 .and. .not. self%absolute_sigma)
   end subroutine find_noise_floor

end module srrfit_srr
