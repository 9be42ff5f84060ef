!> The data as the search sees them: the rows in use, in the order of x, and weighted.
module srrfit_survey
   use srrfit_base, only: dp, order_of, i8, infinity, indices_of, is_finite
   use srrfit_counts, only: rough_variance, no_counts, rough_counts
   use srrfit_long_fit, only: long_task
   use srrfit_structure, only: spikes_in
   implicit none
   private
   public :: survey_task, is_on_a_subset, leave_out_spikes, columns_of, rows_by_x, weighted, &
             residuals_of

   !> Set as a long_task. It has a single part.
   type, extends(long_task) :: survey_task
      integer, allocatable :: rows(:)  !< in use
      real(dp), allocatable, private :: sigma(:)  !< infinite at the spikes
   end type survey_task

contains

   !> Whether only some of the rows are being fitted.
   pure logical function is_on_a_subset(self)
      class(survey_task), intent(in) :: self
      is_on_a_subset = .not. associated(self%parts(1)%y, self%whole%y)
   end function is_on_a_subset

   !> For a robust fit, the search is by least squares without the data that stand out.
   subroutine leave_out_spikes(self)
      class(survey_task), intent(inout), target :: self
      integer(i8) :: i

      associate (data => self%parts(1))
         self%sigma = [(data%noise%sigma_of(i), i=1, size(data%y, kind=i8))]
         self%sigma(pack(self%rows, spikes_in(data%y(self%rows), self%sigma(self%rows)))) = infinity
         data%noise%sigma => self%sigma
      end associate
      self%rows = pack(self%rows, is_finite(self%sigma(self%rows)))
   end subroutine leave_out_spikes

   !> The formula's columns in the rows being fitted, or else x, if there is one.
   function columns_of(self) result(columns)
      class(survey_task), intent(in), target :: self
      real(dp), pointer, contiguous :: columns(:, :)

      columns => self%parts(1)%x
      if (associated(self%source)) columns => self%parts(1)%source%data
   end function columns_of

   !> The rows in use, in the order of x if there is just one; or of time, along each trajectory.
   function rows_by_x(self) result(rows)
      class(survey_task), intent(in) :: self
      integer, allocatable :: rows(:)
      real(dp), pointer, contiguous :: columns(:, :)
      integer(i8) :: i
      integer :: k

      associate (data => self%parts(1))
         rows = indices_of([(is_finite(data%noise%sigma_of(i)), i=1, size(data%y, kind=i8))])
      end associate
      columns => columns_of(self)
      if (.not. associated(columns)) return
      if (size(columns, 2) == 1) rows = rows(order_of(columns(rows, 1)))
      if (size(columns, 2) == 1 .or. .not. associated(self%source)) return
      associate (model => self%source%formula)
         if (.not. allocated(model%rates)) return
         rows = rows(order_of(columns(rows, model%nodes(2, model%rates%clock))))
         do k = 1, size(columns, 2)
            if (k /= model%nodes(2, model%rates%clock)) rows = rows(order_of(columns(rows, k)))
         end do
      end associate
   end function rows_by_x

   !> Those of the numbers that are in use, each over its error.
   function weighted(self, numbers)
      class(survey_task), intent(in) :: self
      real(dp), intent(in) :: numbers(:)
      real(dp), allocatable :: weighted(:)

      associate (sigma => self%parts(1)%noise%sigma)
         if (size(sigma) == 1) weighted = numbers(self%rows)/sigma(1)
         if (size(sigma) /= 1) weighted = numbers(self%rows)/sigma(self%rows)
      end associate
      if (self%counts == no_counts) return
      weighted = weighted/sqrt(variances(self, self%parts(1)%y(self%rows)))
   end function weighted

   !> Roughly, of the counts in use if they have these means.
   function variances(self, means)
      class(survey_task), intent(in) :: self
      real(dp), intent(in) :: means(:)
      real(dp), allocatable :: variances(:)

      associate (noise => self%parts(1)%noise)
         variances = rough_variance(noise%law, means, noise%sigma(min(self%rows, &
            size(noise%sigma))))
      end associate
   end function variances

   !> The last sweep's residuals, weighted.
   function residuals_of(self)
      class(survey_task), intent(in) :: self
      real(dp), allocatable :: residuals_of(:)

      residuals_of = weighted(self, self%parts(1)%residuals)
      if (self%counts <= rough_counts) return
      associate (y => self%parts(1)%y(self%rows), misses => self%parts(1)%residuals(self%rows))
         residuals_of = residuals_of*sqrt(variances(self, y)/variances(self, y - misses))
      end associate
   end function residuals_of

end module srrfit_survey
