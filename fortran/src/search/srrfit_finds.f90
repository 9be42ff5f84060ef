!> The minima that a search has found: the best, and the best that is another curve altogether.
module srrfit_finds
   use srrfit_base, only: dp, infinity, norm
   implicit none
   private
   public :: find, findings

   !> In chi2 over s^2: what a rough fit leaves open, and what the data cannot tell apart at 95%.
   real(dp), parameter :: tie = 0.01_dp, as_good = 4
   !> Of the model: a difference that exact data leave to rounding and rough fits.
   real(dp), parameter :: exact = 1e-10_dp
   !> Of a blemish: what rough fits of one minimum differ by.
   real(dp), parameter, public :: slight = 1e-4_dp
   !> Starts agree on a minimum if it has so many votes, and explains this share of the variance.
   integer, parameter :: enough_votes = 5
   real(dp), parameter :: most_variance = 0.9_dp

   type :: find
      real(dp), allocatable :: values(:)
      real(dp), allocatable :: residuals(:)  !< over sigma, in the order of x
      real(dp), allocatable :: spreads(:)  !< errors over s, of the nonlinear parameters
      real(dp) :: loss = infinity
      logical :: sound = .false.  !< it converged, and every parameter is determined
      integer :: votes = 0  !< what it counts towards an agreement
      real(dp) :: blemish = 0  !< the less wins a tie
      !> From the start as given, and so wins a tie of equal blemish.
      logical :: is_plain_fit = .false.
   end type find

   type :: findings
      type(find) :: best, rival
      real(dp) :: dof = 1, size_of_y = 0
      real(dp) :: variation = 0  !< the loss of a constant
      integer :: votes = 0  !< of the starts that knew nothing of the best, and came to it
      real(dp) :: known_scatter = 0  !< 1 if sigma is absolute
   contains
      procedure :: enter, is_ambiguous, is_exact, equals_best, is_agreed, explains, has_best_curve
   end type findings

contains

   !> Take a new find. improved is whether it is better than a tie.
   subroutine enter(self, new, improved)
      class(findings), intent(inout) :: self
      type(find), intent(in) :: new
      logical, intent(out) :: improved
      real(dp) :: rise

      improved = .not. allocated(self%best%values)
      if (improved) then
         self%best = new
         self%votes = new%votes
         return
      end if
      ! A minimum is worth more than a slightly lower point on the way to infinity.
      rise = rise_to(self, new%loss) + as_good*(merge(0, 1, new%sound) - &
                                                merge(0, 1, self%best%sound))
      improved = rise < -tie
      if (rise < -1) self%votes = 0
      if (rise < 1) self%votes = self%votes + new%votes
      if (improved .or. rise <= tie .and. new%blemish < self%best%blemish - slight) then
         if (is_another(self, new)) self%rival = self%best
         self%best = new
      else if (new%sound .and. new%loss < self%rival%loss) then
         if (is_another(self, new)) self%rival = new
      end if
   end subroutine enter

   pure real(dp) function scatter(self, loss)
      type(findings), intent(in) :: self
      real(dp), intent(in) :: loss

      scatter = max(min(loss, self%best%loss)/sqrt(self%dof), exact*self%size_of_y, tiny(loss))
      if (self%known_scatter > 0) scatter = min(scatter, self%known_scatter)
   end function scatter

   pure real(dp) function rise_to(self, loss)
      type(findings), intent(in) :: self
      real(dp), intent(in) :: loss
      rise_to = (loss - self%best%loss)/scatter(self, loss)*((loss + self%best%loss)/scatter(self, &
                                                                                             loss))
   end function rise_to

   !> Whether this loss ties with the best.
   pure logical function equals_best(self, loss)
      class(findings), intent(in) :: self
      real(dp), intent(in) :: loss
      equals_best = abs(rise_to(self, loss)) <= tie
   end function equals_best

   !> Within one valley two curves differ by just what chi2 does, and relabelled ones not at all.
   !> Nearly the same curve is another minimum if it has a value that no parameter has in the best.
   pure logical function is_another(self, other)
      type(findings), intent(in) :: self
      type(find), intent(in) :: other
      real(dp), parameter :: far = 6  ! standard errors
      real(dp) :: s, difference
      integer :: j

      s = scatter(self, other%loss)
      difference = (norm(other%residuals - self%best%residuals)/s)**2
      is_another = difference > 2*abs(rise_to(self, other%loss)) + as_good
      if (difference <= tie) return
      do j = 1, size(other%values)
         if (other%spreads(j) == 0) cycle
         is_another = is_another .or. all(abs(abs(other%values(j)) - abs(self%best%values)) > &
                                          far*s*max(other%spreads(j), self%best%spreads))
      end do
   end function is_another

   !> Whether a different minimum fits as well as the best.
   pure logical function is_ambiguous(self)
      class(findings), intent(in) :: self

      is_ambiguous = self%rival%sound
      if (is_ambiguous) is_ambiguous = rise_to(self, self%rival%loss) < as_good .and. &
                                       is_another(self, self%rival)
   end function is_ambiguous

   !> Whether so many starts have led to the best that any misfit must be the model's own.
   pure logical function is_agreed(self)
      class(findings), intent(in) :: self
      is_agreed = self%votes >= enough_votes .and. self%best%sound .and. &
                  self%explains(most_variance)
   end function is_agreed

   !> Whether the best explains this share of the variance.
   pure logical function explains(self, share)
      class(findings), intent(in) :: self
      real(dp), intent(in) :: share
      explains = self%best%loss <= sqrt(1 - share)*self%variation
   end function explains

   !> Whether a find is the same curve as the best, as far as rough fits can tell.
   pure logical function has_best_curve(self, other)
      class(findings), intent(in) :: self
      type(find), intent(in) :: other

      has_best_curve = other%sound .and. self%best%sound
      if (has_best_curve) has_best_curve = &
         (norm(other%residuals - self%best%residuals)/scatter(self, other%loss))**2 <= tie
   end function has_best_curve

   !> Whether the residuals are too small for their structure to mean a wrong minimum.
   pure logical function is_exact(self)
      class(findings), intent(in) :: self
      is_exact = self%best%loss <= 1000*exact*self%size_of_y
   end function is_exact

end module srrfit_finds
