!> A fit of long data that starts from the fit of a few of their rows, and so saves most sweeps.
module srrfit_long_fit
   use srrfit_base, only: dp, i8
   use srrfit_fit, only: fit_task
   use srrfit_part, only: part
   use srrfit_robust, only: robust_none
   use srrfit_settings, only: from_source, method_marquardt
   use srrfit_source, only: row_source
   use srrfit_status, only: converged
   use srrfit_subset, only: subset
   implicit none
   private
   public :: long_task

   integer(i8), parameter :: least_rows = 16000, one_in = 64, least_subset = 1000
   !> In the subset's standard errors. A feature that is less plain may be one that it has missed.
   real(dp), parameter :: plain = 8

   integer, parameter :: from_the_start = 0, on_the_subset = 1, from_the_subset = 2

   !> Set as a fit_task.
   type, extends(fit_task) :: long_task
      !> That of the only part, if it has a formula in the fit's own parameters.
      class(row_source), pointer :: source => null()
      type(subset) :: some_rows
      type(part) :: whole
      integer, private :: leg = from_the_start
      real(dp), allocatable, private :: first_start(:)
   contains
      procedure :: start, answer, find_source
   end type long_task

contains

   !> Begin the fit.
   subroutine start(self, values)
      class(long_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%leg = from_the_start
      call self%find_source()
      if (is_long(self)) call take_subset(self, values)
      call self%fit_task%start(values)
      if (self%done .and. self%leg == on_the_subset) call go_on(self, from_the_start, values)
   end subroutine start

   !> Point source at the model, if there is just one and it has a formula.
   subroutine find_source(self)
      class(long_task), intent(inout) :: self

      nullify (self%source)
      if (.not. allocated(self%parts)) allocate (self%parts(0))
      if (size(self%parts) /= 1 .or. self%by_slots()) return
      if (self%parts(1)%has_formula()) self%source => self%parts(1)%source
   end subroutine find_source

   logical function is_long(self)
      type(long_task), intent(in) :: self

      is_long = associated(self%source) .and. .not. self%linear .and. &
                self%settings%supply == from_source .and. self%settings%max_cycles == 0 .and. &
                self%settings%method == method_marquardt .and. self%robust%scheme == robust_none
      if (.not. is_long) return
      associate (data => self%parts(1))
         is_long = size(data%y, kind=i8) >= least_rows .and. .not. &
                   (associated(data%noise%sigma_x) .or. associated(data%noise%correlation))
      end associate
      if (is_long) is_long = self%constraints%n_priors() == 0 .and. any(self%constraints%free()) &
                             .and. .not. (self%source%mixes_rows .or. any(self%guessed))
   end function is_long

   subroutine take_subset(self, values)
      type(long_task), intent(inout), target :: self
      real(dp), intent(in) :: values(:)

      self%leg = on_the_subset
      self%first_start = values
      self%whole = self%parts(1)
      self%parts(1) = self%some_rows%take(self%whole, &
          int(max(least_subset, size(self%whole%y, kind=i8)/one_in)))
      self%settings%max_cycles = 50
   end subroutine take_subset

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(long_task), intent(inout) :: self
      logical :: ended_well

      call self%fit_task%answer()
      if (.not. self%done .or. self%leg == from_the_start) return
      ended_well = self%status == converged .and. .not. allocated(self%remarks)
      if (ended_well .and. self%leg == on_the_subset) then
         ended_well = all(abs(self%result%values) >= plain*self%result%stderr &
             .or. self%source%formula%backgrounds())
         if (ended_well) call go_on(self, from_the_subset, (self%result%values))
      end if
      if (.not. ended_well) call go_on(self, from_the_start, self%first_start)
   end subroutine answer

   subroutine go_on(self, leg, values)
      type(long_task), intent(inout) :: self
      integer, intent(in) :: leg
      real(dp), intent(in) :: values(:)

      self%leg = leg
      self%parts(1) = self%whole
      self%settings%max_cycles = 0
      call self%fit_task%start(values)
   end subroutine go_on

end module srrfit_long_fit
