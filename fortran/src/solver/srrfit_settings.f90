!> What steers the solver: its method, how the model's rows are supplied, and a policy.
module srrfit_settings
   use srrfit_base, only: dp
   implicit none
   private
   public :: solver_settings, solver_policy

   character(len=*), parameter, public :: method_names(0:3) = &
      [character(len=12) :: "marquardt", "gauss-newton", "gradient", "grid"]
   integer, parameter, public :: method_marquardt = 0, method_gauss_newton = 1, &
                                 method_gradient = 2, method_grid = 3

   !> Who makes the rows. The library can, from the parts' sources or from a linear model's factor.
   !> Or the caller sweeps the chunks of the data; or runs the user's code, for values alone, for
   !> derivatives on request, or for both every time. Of several parts, the one with least counts.
   character(len=*), parameter, public :: supply_names(0:5) = &
      [character(len=11) :: "source", "factor", "chunks", "values", "derivatives", "rows"]
   integer, parameter, public :: from_source = 0, from_factor = 1, from_chunks = 2, &
                                 from_values = 3, from_derivatives = 4, from_rows = 5

   type :: solver_policy
      !> Try other values, kinks and further attempts, and check each rounding on the model.
      logical :: explores = .true.
      !> Take a Gauss-Newton step that goes slightly uphill, and follow one that goes far uphill.
      logical :: trusts_gauss_newton = .false.
      !> Stop when the RMS deviation stands still, or at the first sign of noise.
      logical :: stops_early = .false.
      logical :: counts_every_try = .false.  !< as a cycle
      logical :: corrects_robust_errors = .true.
   end type solver_policy

   !> NLLSSRR's ways, which suit its callers' slow, noisy and fragile models.
   type(solver_policy), parameter, public :: nllssrr_policy = solver_policy( &
      explores=.false., trusts_gauss_newton=.true., stops_early=.true., counts_every_try=.true., &
      corrects_robust_errors=.false.)

   type :: solver_settings
      integer :: method = method_marquardt
      integer :: max_cycles = 0  !< 0 chooses a limit for the method
      integer :: supply = from_source
      type(solver_policy) :: policy = solver_policy()
      logical :: linear = .false.  !< so there is one minimum, and no pole or kink
      !> A refit ends once its step changes the model by less than this many standard errors.
      real(dp) :: refit_tolerance = 0
   contains
      procedure :: by_differences, has_cheap_derivatives, runs_user_code, may_explore
   end type solver_settings

contains

   !> Whether the caller has no derivatives to give.
   pure logical function by_differences(self)
      class(solver_settings), intent(in) :: self
      by_differences = self%supply == from_values
   end function by_differences

   !> If so, every trial point is swept for its factor.
   pure logical function has_cheap_derivatives(self)
      class(solver_settings), intent(in) :: self
      has_cheap_derivatives = self%supply <= from_chunks .or. self%supply == from_rows
   end function has_cheap_derivatives

   !> If so, the model may hang or fail far from its start.
   pure logical function runs_user_code(self)
      class(solver_settings), intent(in) :: self
      runs_user_code = self%supply >= from_values
   end function runs_user_code

   !> A refit stays in its valley, whatever the policy.
   pure logical function may_explore(self)
      class(solver_settings), intent(in) :: self
      may_explore = self%policy%explores .and. self%refit_tolerance == 0
   end function may_explore

end module srrfit_settings
