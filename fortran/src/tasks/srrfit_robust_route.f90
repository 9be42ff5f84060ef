!> The minimisations that make up a robust fit. Least squares gives the first scale, Huber's weights
!> follow, and then the ones asked for, which have local minima. But gross outliers can drag least
!> squares out of the right valley, so a nonlinear fit first goes the same way without it.
module srrfit_robust_route
   use srrfit_base, only: dp, eps, noise_margin
   use srrfit_robust, only: weighting, fitted_scale, robust_none, robust_watson, robust_huber
   use srrfit_status, only: converged, unsettled
   implicit none
   private
   public :: robust_route

   integer, parameter :: direct = 1, by_least_squares = 2, back_to_direct = 3
   integer, parameter :: most_reweightings = 300  !< ten or so are usual
   real(dp), parameter :: least_weight = 0.1_dp, most_weight = 10  !< keep the secant near its data
   !> To prefer the direct leg.
   real(dp), parameter :: lower_loss = 1 - 1e-6_dp, lower_scale = 0.5_dp
   !> The relative change at which the scale stands still: in the end, and on the way.
   real(dp), parameter :: steady = 1e-8_dp, nearly_steady = 0.01_dp

   !> Minimise with the weights that begin and advance set, and call advance, until finished.
   type :: robust_route
      logical :: finished = .false.
      logical :: only_looks = .false.  !< the model is to be evaluated, and no parameter moved
      !> A few cycles will do: the scale is still falling, and one too large lets the outliers pull.
      logical :: hurries = .false.
      real(dp), allocatable :: values(:)  !< where to begin, if not at the fit's own start

      integer, private :: scheme = robust_none, leg = by_least_squares, reweightings = 0
      real(dp), private :: last_scale = 0, last_miss = 0
      real(dp), allocatable, private :: direct_values(:)
      type(weighting), private :: direct_weights
      real(dp), private :: direct_merit = 0
      logical, private :: direct_converged = .false.
   contains
      procedure :: begin, advance, is_detour
   end type robust_route

contains

   !> robust comes in as asked for, and goes out as the first minimisation needs it.
   subroutine begin(self, robust, linear, has_residuals)
      class(robust_route), intent(out) :: self
      type(weighting), intent(inout) :: robust
      logical, intent(in) :: linear, has_residuals

      self%scheme = robust%scheme
      if (self%scheme /= robust_none .and. .not. linear) self%leg = direct
      self%only_looks = self%leg == direct .and. has_residuals
      if (self%only_looks .or. self%leg /= direct) robust%scheme = robust_none
   end subroutine begin

   !> Whether this leg is only a second opinion.
   pure logical function is_detour(self)
      class(robust_route), intent(in) :: self
      is_detour = self%leg == direct .and. .not. self%only_looks
   end function is_detour

   !> Take the end of a minimisation: its standardised residuals, its values, its loss, the noise in
   !> that, the number of parameters that it determined, and its status.
   subroutine advance(self, robust, z, values, loss, noise, rank, status)
      class(robust_route), intent(inout) :: self
      type(weighting), intent(inout) :: robust
      real(dp), intent(inout) :: z(:)
      real(dp), intent(in) :: values(:), loss, noise
      integer, intent(in) :: rank
      integer, intent(inout) :: status
      real(dp) :: measured

      self%finished = .false.
      self%values = values
      if (self%only_looks .or. self%hurries) then
         measured = residual_scale(z, noise, rank)
         self%hurries = self%only_looks .or. measured < (1 - nearly_steady)*robust%scale
         self%only_looks = .false.
         robust = weighting(robust_huber, measured)
      else if (robust%scheme == self%scheme .and. (status /= converged .or. &
                                                   self%scheme == robust_watson)) then
         call end_leg(self, robust, loss, status)
      else if (self%scheme == robust_watson .and. self%leg /= direct) then
         robust%scheme = robust_watson
      else
         call renew_scale(self, robust, residual_scale(z, noise, rank), noise, &
                          status /= converged)
         if (self%reweightings > most_reweightings) status = unsettled
         if (self%finished .or. status == unsettled) call end_leg(self, robust, loss, status)
      end if
   end subroutine advance

   subroutine renew_scale(self, robust, measured, noise, failed)
      type(robust_route), intent(inout) :: self
      type(weighting), intent(inout) :: robust
      real(dp), intent(in) :: measured, noise
      logical, intent(in) :: failed
      real(dp) :: scale, miss, weight

      scale = measured
      miss = scale - robust%scale
      if (robust%scheme == robust_none) then
         robust%scheme = robust_huber
         miss = 0
      else if (abs(miss) <= steady*scale + noise_margin*noise .or. &
               robust%scheme /= self%scheme .and. (abs(miss) <= nearly_steady*scale .or. &
                                                   failed)) then
         self%finished = robust%scheme == self%scheme
         if (self%finished) return
         robust%scheme = self%scheme
         if (self%scheme == robust_watson) scale = 1
         miss = 0
      else if (self%last_miss /= 0 .and. miss /= self%last_miss) then  ! the secant method
         weight = (robust%scale - self%last_scale)/(self%last_miss - miss)
         scale = max(least_weight*scale, &
                     robust%scale + max(least_weight, min(most_weight, weight))*miss)
      end if
      self%reweightings = self%reweightings + 1
      self%last_scale = robust%scale
      self%last_miss = miss
      robust%scale = scale
   end subroutine renew_scale

   !> Watson's loss says which leg ended better. The others' losses have each their own scale, which
   !> must differ by more than it does between neighbouring minima.
   subroutine end_leg(self, robust, loss, status)
      type(robust_route), intent(inout) :: self
      type(weighting), intent(inout) :: robust
      real(dp), intent(in) :: loss
      integer, intent(in) :: status
      real(dp) :: merit, bar

      merit = merge(loss, robust%scale, self%scheme == robust_watson)
      bar = merge(lower_loss, lower_scale, self%scheme == robust_watson)
      if (self%direct_converged .and. status /= converged) bar = 1 + nearly_steady
      self%finished = .false.
      self%reweightings = 0
      self%last_miss = 0
      if (self%leg == direct) then
         call move_alloc(self%values, self%direct_values)
         self%direct_weights = robust
         self%direct_merit = merit
         self%direct_converged = status == converged
         self%leg = by_least_squares
         robust = weighting()
      else if (self%leg == by_least_squares .and. allocated(self%direct_values) .and. &
               self%direct_merit < bar*merit) then
         self%values = self%direct_values
         robust = self%direct_weights
         self%leg = back_to_direct
      else
         self%finished = .true.
      end if
   end subroutine end_leg

   !> The median scale, or for data that are mostly exact, that of the rounding noise.
   real(dp) function residual_scale(z, noise, rank)
      real(dp), intent(inout) :: z(:)
      real(dp), intent(in) :: noise
      integer, intent(in) :: rank

      residual_scale = max(fitted_scale(z, rank), noise_margin/2*noise, tiny(noise)/eps)
   end function residual_scale

end module srrfit_robust_route
