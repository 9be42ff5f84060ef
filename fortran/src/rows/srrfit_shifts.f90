!> Errors in x. Each datum's x is shifted to the point of the curve that is nearest in units of the
!> errors, which eliminates the shifts from an orthogonal distance regression (Boggs, Byrd and
!> Schnabel, 1987). The fit then sees a stand-in for the model, whose residual over sigma is that
!> distance. By reverse communication: evaluate the model at probe and tell, until finished.
module srrfit_shifts
   use srrfit_base, only: dp, i8, eps, is_finite
   use srrfit_joint_shifts, only: nearest_shift, whiten_responses
   use srrfit_kernels, only: kernel_set, best_kernels
   implicit none
   private
   public :: shifter, x_errors, blur_of

   integer, parameter :: most_steps = 60  ! four are usual

   !> What a source needs in order to shift its first columns. The arrays are the caller's.
   type :: x_errors
      real(dp), pointer, contiguous :: y(:) => null(), sigma(:) => null(), sigma_x(:, :) => null()
      real(dp), pointer, contiguous :: residuals(:, :) => null()  !< of each x and of y, if wanted
      integer :: n_sharing = 1  !< as in the noise
      logical, pointer, contiguous :: is_exact(:) => null()
   contains
      procedure :: is_joint, rows_sharing
   end type x_errors

   !> Arrays have a row for each datum.
   type :: shifter
      logical :: finished = .true.
      real(dp), allocatable :: probe(:, :)
      !> In the end: the stand-in, what its derivatives are of the model's at the probe, and the
      !> misses in y.
      real(dp), allocatable :: stand_in(:), scales(:), residuals(:)

      real(dp), allocatable, private :: x(:, :), sigma_x(:, :), units(:, :), y(:), sigma(:), &
          weights(:)
      real(dp), allocatable, private :: best(:, :), paths(:, :, :)  !< the state of step_shifts
      real(dp), allocatable, private :: centre(:, :), middle(:), slopes(:, :)  !< for differences
      integer, private :: steps = 0, calls = 0
      !> For joint shifts: which rows are exact, and the factor that whitens each datum's rows.
      logical, allocatable, private :: is_exact(:)
      real(dp), allocatable, private :: roots(:, :, :)
   contains
      procedure :: begin, begin_rows, tell, tell_values, to_stand_in
   end type shifter

contains

   !> The RMS error of x over its standard deviation, among the data in use, for the column in
   !> which that is greatest. It is 0 if x is exact.
   pure real(dp) function blur_of(x, sigma_x, sigma) result(blur)
      real(dp), intent(in) :: x(:, :), sigma_x(:, :), sigma(:)
      real(dp) :: mean, variation
      logical, allocatable :: used(:)
      integer :: k

      blur = 0
      allocate (used(size(x, 1)), source=.true.)
      if (size(sigma) == size(used)) used = is_finite(sigma)
      do k = 1, size(sigma_x, 2)
         mean = sum(x(:, k), used)/real(max(1_i8, count(used, kind=i8)), dp)
         variation = sum((x(:, k) - mean)**2, used)
         if (variation > 0) blur = max(blur, sqrt(sum(sigma_x(:, k)**2, used)/variation))
      end do
   end function blur_of

   !> Whether the shifts are other than those of one row with an error in its y.
   pure logical function is_joint(self)
      class(x_errors), intent(in) :: self
      is_joint = self%n_sharing > 1 .or. associated(self%is_exact)
   end function is_joint

   !> All the rows, plane by plane, of the data that have these n; and the places of these.
   pure subroutine rows_sharing(self, first, n, rows, own)
      class(x_errors), intent(in) :: self
      integer(i8), intent(in) :: first
      integer, intent(in) :: n
      integer(i8), allocatable, intent(out) :: rows(:)
      integer, allocatable, intent(out) :: own(:)
      integer :: i, plane

      associate (length => size(self%y, kind=i8)/self%n_sharing)
         associate (m => int(min(int(n, i8), length)))
            rows = [((1 + mod(first + i - 1, length) + plane*length, i=0, m - 1), &
                     plane=0, self%n_sharing - 1)]
            own = [(1 + mod(i, m) + m*int((first + i - 1)/length), i=0, n - 1)]
         end associate
      end associate
   end subroutine rows_sharing

   !> Begin for some rows, which are in as many planes as share an x.
   subroutine begin_rows(self, errors, rows, x)
      class(shifter), intent(inout) :: self
      type(x_errors), intent(in) :: errors
      integer(i8), intent(in) :: rows(:)
      real(dp), intent(in) :: x(:, :)

      call self%begin(x, errors%sigma_x(rows, :), errors%y(rows), &
                      errors%sigma(min(rows, size(errors%sigma, kind=i8))))
      if (allocated(self%roots)) deallocate (self%roots)
      if (.not. errors%is_joint()) return
      allocate (self%roots(errors%n_sharing, errors%n_sharing, size(rows)/errors%n_sharing))
      self%is_exact = spread(.false., 1, size(rows))
      if (associated(errors%is_exact)) self%is_exact = errors%is_exact(rows) .and. self%weights > 0
      self%sigma_x = errors%sigma_x(rows, :)  ! which a gap in one response must not clear
      self%units = merge(1/self%sigma_x, 0.0_dp, self%sigma_x > 0)
      self%scales = 1
   end subroutine begin_rows

   !> A sigma_x of zero makes that x exact. An infinite sigma leaves the datum where it is.
   subroutine begin(self, x, sigma_x, y, sigma)
      class(shifter), intent(inout) :: self
      real(dp), intent(in) :: x(:, :), sigma_x(:, :)
      real(dp), intent(in), contiguous :: y(:), sigma(:)
      type(kernel_set) :: kernels

      associate (n => size(x, 1), k => size(x, 2))
         if (allocated(self%x)) then
            if (any(shape(self%x) /= shape(x))) call forget(self)
         end if
         if (.not. allocated(self%x)) then
            allocate (self%units(n, k), self%best(n, 5), self%paths(n, k, 3))
            allocate (self%weights(n), self%scales(n), self%residuals(n))
         end if
         self%x = x
         self%probe = self%x
         self%sigma_x = sigma_x
         self%y = y
         self%sigma = sigma
         kernels = best_kernels()
         call kernels%begin_shifts(n, k, sigma, self%weights, self%sigma_x, self%units, &
             self%best, self%paths)
      end associate
      self%steps = 0
      self%calls = 0
      self%finished = .false.
   end subroutine begin

   subroutine forget(self)
      type(shifter), intent(out) :: self
      self%finished = .true.
   end subroutine forget

   !> Take the model's values at the probe, and its derivatives by x.
   subroutine tell(self, values, slopes)
      class(shifter), intent(inout) :: self
      real(dp), intent(in), contiguous :: values(:), slopes(:, :)
      type(kernel_set) :: kernels

      if (self%steps == 0) self%stand_in = values
      self%steps = self%steps + 1
      self%finished = self%steps == most_steps
      if (allocated(self%roots)) then
         call step_jointly(self, values, slopes)
         return
      end if
      kernels = best_kernels()
      call kernels%step_shifts(size(values), size(slopes, 2), self%x, self%y, self%weights, &
         self%sigma_x, self%units, values, slopes, self%best(:, 1), self%best(:, 2), &
         self%best(:, 3), self%best(:, 4), self%best(:, 5), self%paths(:, :, 1), &
         self%paths(:, :, 2), self%paths(:, :, 3), self%probe, self%finished)
      if (.not. self%finished) return
      call kernels%end_shifts(size(values), size(slopes, 2), self%y, self%sigma, self%best(:, 1), &
         self%best(:, 2), self%best(:, 3), self%best(:, 4), self%best(:, 5), &
         self%paths(:, :, 1), self%paths(:, :, 2), self%stand_in, self%scales, self%residuals)
   end subroutine tell

   !> Each datum steps toward its nearest point, by a length that the secant of its last two steps
   !> gives. From a point where the model has no value it comes half-way back.
   subroutine step_jointly(self, values, slopes)
      type(shifter), intent(inout) :: self
      real(dp), intent(in) :: values(:), slopes(:, :)
      real(dp), parameter :: settled = 1e-8_dp  ! in errors of x; chi2 is then right to its square
      real(dp), parameter :: shortest = 0.05_dp, longest = 4
      real(dp), dimension(size(self%roots, 1)) :: weights, distances
      real(dp), dimension(size(slopes, 2)) :: shift, way
      real(dp) :: scaled(size(self%roots, 1), size(slopes, 2)), noise
      logical :: all_settled
      integer :: i, j, n

      n = size(self%roots, 3)
      all_settled = .true.
      self%residuals = self%y - values
      do i = 1, n
         weights = self%weights(i::n)
         shift = merge((self%probe(i, :) - self%x(i, :))*self%units(i, :), 0.0_dp, self%units(i, &
            :) > 0)
         do j = 1, size(shift)
            scaled(:, j) = merge(slopes(i::n, j)*self%sigma_x(i, j)*weights, 0.0_dp, &
                                 weights*self%sigma_x(i, j) > 0)
         end do
         call nearest_shift(merge(self%residuals(i::n)*weights, 0.0_dp, weights > 0), scaled, &
                            self%is_exact(i::n), shift, self%roots(:, :, i), distances, way)
         self%stand_in(i::n) = merge(self%y(i::n) - distances*self%sigma(i::n), values(i::n), &
            weights > 0)
         way = way - shift
         noise = 16*eps*(sum(abs(self%probe(i, :))*self%units(i, :), self%units(i, :) > 0) + &
                         sum(abs(values(i::n))*weights, weights > 0)/max(1.0_dp, norm2(scaled)))
         if (self%finished .or. norm2(way) <= settled*(1 + norm2(shift)) + noise) cycle
         associate (last_shift => self%paths(i, :, 1), last_way => self%paths(i, :, 2), &
                    length => self%best(i, 2))
            if (is_finite(sum(way))) then
               if (any(last_way /= 0)) length = max(shortest, min(longest, &
                  length/max(1/longest, 1 - sum(way*last_way)/sum(last_way**2))))
               last_shift = shift
               last_way = way
            else if (self%steps == 1) then
               cycle
            else
               length = length/2
            end if
            do j = 1, size(shift)
               self%probe(i::n, j) = self%x(i, j) + self%sigma_x(i, j)*(last_shift(j) + &
                  length*last_way(j))
            end do
         end associate
         all_settled = .false.
      end do
      self%finished = all_settled
   end subroutine step_jointly

   !> Turn the model's derivatives at the probe into those of the stand-in.
   subroutine to_stand_in(self, derivatives)
      class(shifter), intent(in) :: self
      real(dp), intent(inout) :: derivatives(:, :)
      integer :: i, j, n

      do j = 1, size(derivatives, 2)
         derivatives(:, j) = derivatives(:, j)*self%scales
         if (.not. allocated(self%roots)) cycle
         n = size(self%roots, 3)
         derivatives(:, j) = merge(derivatives(:, j)*self%weights, 0.0_dp, self%weights > 0)
         do i = 1, n
            call whiten_responses(self%roots(:, :, i), derivatives(i::n, j))
         end do
         where (self%weights > 0) derivatives(:, j) = derivatives(:, j)*self%sigma
      end do
   end subroutine to_stand_in

   !> Take the model's values alone. The derivatives by x are then central differences.
   subroutine tell_values(self, values)
      class(shifter), intent(inout) :: self
      real(dp), intent(in), contiguous :: values(:)
      real(dp), parameter :: of_error = 1e-3_dp, of_size = 1e3_dp*eps
      real(dp), dimension(size(values)) :: step, behind
      integer :: k

      if (self%calls == 0) then
         self%centre = self%probe
         self%middle = values
         self%slopes = self%probe
      else
         k = (self%calls + 1)/2
         step = (values - self%middle)/merge(self%probe(:, k) - self%centre(:, k), 1.0_dp, &
            self%units(:, k) > 0)
         if (mod(self%calls, 2) == 0) then  ! one side may be beyond the model's domain
            behind = merge(step, self%slopes(:, k), is_finite(step))
            step = (behind + merge(self%slopes(:, k), behind, is_finite(self%slopes(:, k))))/2
         end if
         self%slopes(:, k) = step
         self%probe = self%centre
      end if
      self%calls = mod(self%calls + 1, 2*size(self%probe, 2) + 1)
      if (self%calls == 0) then
         call self%tell((self%middle), (self%slopes))
         return
      end if
      k = (self%calls + 1)/2
      step = merge(max(of_error*self%sigma_x(:, k), of_size*abs(self%centre(:, k))), 0.0_dp, &
         self%units(:, k) > 0)
      self%probe(:, k) = self%centre(:, k) + merge(step, -step, mod(self%calls, 2) == 1)
   end subroutine tell_values

end module srrfit_shifts
