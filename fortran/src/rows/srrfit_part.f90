!> A part of a fit: some data, their noise, and the source of the model's rows for them.
module srrfit_part
   use srrfit_base, only: dp, i8
   use srrfit_noise, only: noise
   use srrfit_shifts, only: x_errors
   use srrfit_source, only: row_source, member_map
   implicit none
   private
   public :: part, row_count, keeps_residuals, gather_residuals, standardise, take_sample, anchor_at

   !> What it points to belongs to the caller.
   type :: part
      real(dp), pointer, contiguous :: y(:) => null()
      type(noise) :: noise
      real(dp), pointer, contiguous :: residuals(:) => null()  !< written by every sweep, if there
      class(row_source), pointer :: source => null()  !< unless the caller evaluates the model
      !> With errors in x, those residuals are distances, and these get the misses in each x and y.
      real(dp), pointer, contiguous :: shifts(:, :) => null()
      real(dp), pointer, contiguous :: x(:, :) => null()  !< if known; those with errors are first
      type(member_map), pointer :: members => null()  !< if the model's derivatives are by slots
      !> For a model that the caller evaluates: its number there, and what the caller can give.
      integer :: number = 1
      logical :: has_derivatives = .false.
   contains
      procedure :: of_rows, has_formula, errors_in_x, fitted_values
   end type part

contains

   !> The data of rows first to last, with a source whose rows count from the first of them.
   type(part) function of_rows(self, first, last, source) result(some)
      class(part), intent(in) :: self
      integer(i8), intent(in) :: first, last
      class(row_source), intent(in), target :: source

      some%y => self%y(first:last)
      some%noise = self%noise%of_rows(first, last)
      if (associated(self%residuals)) some%residuals => self%residuals(first:last)
      some%source => source
   end function of_rows

   !> Whether it is known how the parameters enter the model.
   pure logical function has_formula(self)
      class(part), intent(in) :: self

      has_formula = associated(self%source)
      if (has_formula) has_formula = self%source%has_formula()
   end function has_formula

   !> As a source takes them.
   type(x_errors) function errors_in_x(self) result(errors)
      class(part), intent(in) :: self

      errors%y => self%y
      errors%sigma => self%noise%sigma
      errors%sigma_x => self%noise%sigma_x
      errors%residuals => self%shifts
      errors%n_sharing = self%noise%n_sharing
      errors%is_exact => self%noise%is_exact
   end function errors_in_x

   !> The model in the last sweep; with errors in x, at the nearest point of the curve.
   pure function fitted_values(self) result(values)
      class(part), intent(in) :: self
      real(dp), allocatable :: values(:)

      if (associated(self%noise%sigma_x) .and. associated(self%shifts)) then
         values = self%y - self%shifts(:, size(self%shifts, 2))
      else
         values = self%y - self%residuals
      end if
   end function fitted_values

   !> The rows in all the parts, used or not.
   pure integer(i8) function row_count(parts)
      type(part), intent(in) :: parts(:)
      integer :: k

      row_count = 0
      do k = 1, size(parts)
         row_count = row_count + size(parts(k)%y, kind=i8)
      end do
   end function row_count

   !> Whether sweeps leave the residuals of every row.
   pure logical function keeps_residuals(parts)
      type(part), intent(in) :: parts(:)
      integer :: k

      keeps_residuals = size(parts) > 0
      do k = 1, size(parts)
         keeps_residuals = keeps_residuals .and. associated(parts(k)%residuals)
      end do
   end function keeps_residuals

   !> Copy the parts' residuals, one part after another.
   pure subroutine gather_residuals(parts, residuals)
      type(part), intent(in) :: parts(:)
      real(dp), allocatable, intent(out) :: residuals(:)
      integer(i8) :: done
      integer :: k

      allocate (residuals(row_count(parts)))
      done = 0
      do k = 1, size(parts)
         residuals(done + 1:done + size(parts(k)%y, kind=i8)) = parts(k)%residuals
         done = done + size(parts(k)%y, kind=i8)
      end do
   end subroutine gather_residuals

   !> Have the robust weights come from residuals that were gathered earlier.
   subroutine anchor_at(parts, residuals)
      type(part), intent(inout) :: parts(:)
      real(dp), intent(in), contiguous, target :: residuals(:)
      integer :: k

      do k = 1, size(parts)
         parts(k)%noise%anchor => residuals(row_count(parts(:k - 1)) + 1:row_count(parts(:k)))
      end do
   end subroutine anchor_at

   !> Residual over sigma, made independent, for the data in use, in the first n elements of z.
   pure subroutine standardise(parts, z, n)
      type(part), intent(in) :: parts(:)
      real(dp), allocatable, intent(out) :: z(:)
      integer(i8), intent(out) :: n
      integer(i8) :: i
      integer :: k

      allocate (z(row_count(parts)))
      n = 0
      do k = 1, size(parts)
         associate (sigma => parts(k)%noise%sigma, &
                    whole => parts(k)%noise%standardised(parts(k)%residuals))
            do i = 1, size(parts(k)%y, kind=i8)
               if (sigma(min(i, size(sigma, kind=i8))) > huge(sigma)) cycle
               n = n + 1
               z(n) = whole(i)
            end do
         end associate
      end do
   end subroutine standardise

   !> Residual over sigma in evenly spaced rows of each part, the first and last among them.
   pure subroutine take_sample(parts, sample)
      type(part), intent(in) :: parts(:)
      real(dp), allocatable, intent(out) :: sample(:)
      integer(i8), parameter :: most = 256  ! a part: few beside a sweep, and all of a small fit
      integer(i8) :: n, i, taken
      integer :: k

      taken = 0
      do k = 1, size(parts)
         taken = taken + min(most, size(parts(k)%y, kind=i8))
      end do
      allocate (sample(taken))
      taken = 0
      do k = 1, size(parts)
         n = size(parts(k)%y, kind=i8)
         associate (r => parts(k)%residuals, sigma => parts(k)%noise%sigma, &
                    z => sample(taken + 1:taken + min(n, most)))
            if (n <= most .and. size(sigma) == 1) then
               z = r/sigma(1)
            else
               do i = 1, min(n, most)
                  associate (row => merge(i, 1 + (i - 1)*(n - 1)/(most - 1), n <= most))
                     associate (error => sigma(min(row, size(sigma, kind=i8))))
                        z(i) = merge(r(row)/error, 0.0_dp, error <= huge(error))
                     end associate
                  end associate
               end do
            end if
         end associate
         taken = taken + min(n, most)
      end do
   end subroutine take_sample

end module srrfit_part
