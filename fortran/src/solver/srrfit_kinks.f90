!> Minimising along a kink of the model, where every Gauss-Newton step fails. This is a bundle
!> method: the gradients from both sides are kept, and the step is the best for the worst of them.
!> Lengths are in standard errors, and levels are chi2/2 in units of the scatter.
module srrfit_kinks
   use srrfit_base, only: dp, norm
   use srrfit_convergence, only: scatter, resolution
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: kink_walk

   !> Limits on the effort, each many times what a few kinks at once need.
   integer, parameter :: most_cuts = 16, most_trials = 200, most_exchanges = 1000
   !> The fall still to be had: when the walk ends, and the most that a minimum may leave.
   real(dp), parameter :: last_fall = 1e-11_dp, tolerable_fall = 2e-4_dp
   !> A cut is lowered by this times its distance squared, so that only near ones prove a minimum.
   real(dp), parameter :: locality = 0.03_dp
   real(dp), parameter :: least_fraction = 1e-4_dp  !< of the step, after failures in a row
   real(dp), parameter :: recovery = 8  !< of that fraction, after a success
   !> The look beyond the kink: far above the noise, and well short of the next kink.
   real(dp), parameter :: confirming_step = 0.01_dp
   real(dp), parameter :: straight = 0.1_dp  !< where a smooth valley gives a half

   !> The level and the downhill gradient at one place.
   type :: cut
      real(dp), allocatable :: place(:), slope(:)
      real(dp) :: level = 0, share = 0
   end type cut

   !> Sweep for the factor at trial and call tell, until finished.
   type :: kink_walk
      logical :: finished = .true.
      logical :: on_kink = .false.  !< best is a minimum, and on a kink
      real(dp), allocatable :: trial(:), best(:)
      real(dp) :: fall = 0  !< in level, from the beginning to best
      type(cut), private :: cuts(most_cuts)  !< the first is at best
      integer, allocatable, private :: solved(:)
      real(dp), private :: unit = 1, fraction = 1
      integer, private :: n_cuts = 0, trials = 0
      logical, private :: confirming = .false.
   contains
      procedure :: begin, tell
   end type kink_walk

contains

   !> Set out from here, which tell must be given again as it is.
   subroutine begin(self, here)
      class(kink_walk), intent(out) :: self
      type(local_model), intent(in) :: here
      integer :: m

      self%finished = .false.
      self%solved = here%movable(here%resolved%kept)
      m = size(self%solved)
      self%unit = scatter(here)
      self%best = here%values
      self%n_cuts = 1
      self%cuts(1) = cut(spread(0.0_dp, 1, m), here%resolved%factor%right_side()/self%unit)
      call propose(self, here)
   end subroutine begin

   !> Take the sweep at the trial point.
   subroutine tell(self, here, pass, usable)
      class(kink_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      type(sweep), intent(in) :: pass
      logical, intent(in) :: usable
      type(cut) :: new
      integer :: slot

      self%trials = self%trials + 1
      if (usable) new = cut_at_trial(self, here, pass)
      if (self%confirming) then
         self%finished = .true.
         if (usable) self%on_kink = is_straight(self%cuts(1), new) .and. &
            all(abs(log10(pass%factor%column_norms()/here%norms)) < 1 .or. here%norms == 0)
         return
      end if
      self%fraction = self%fraction/2
      if (usable) then
         self%n_cuts = min(most_cuts, self%n_cuts + 1)
         slot = self%n_cuts
         if (allocated(self%cuts(slot)%place)) slot = 1 + minloc(self%cuts(2:)%share, dim=1)
         self%cuts(3:slot) = self%cuts(2:slot - 1)
         self%cuts(2) = new
         if (new%level < self%cuts(1)%level) then
            self%cuts(2) = self%cuts(1)
            self%cuts(1) = new
            self%best = self%trial
            self%fall = -new%level
            self%fraction = min(1.0_dp, recovery*self%fraction)
         end if
      end if
      call propose(self, here)
   end subroutine tell

   type(cut) function cut_at_trial(self, here, pass) result(new)
      type(kink_walk), intent(in) :: self
      type(local_model), intent(in) :: here
      type(sweep), intent(in) :: pass
      real(dp) :: slope(size(self%solved)), slopes(size(here%values))

      slopes = pass%factor%transposed_times(pass%factor%right_side()/self%unit, &
         spread(1.0_dp, 1, size(slopes)))
      slope = slopes(self%solved)
      call here%resolved%factor%solve_transposed(slope)
      new%slope = slope
      new%place = here%resolved%factor%times(self%trial(self%solved) - here%values(self%solved)) &
                  /self%unit
      new%level = (pass%loss - here%loss)/self%unit*((pass%loss + here%loss)/self%unit)/2
   end function cut_at_trial

   !> By how much a cut, carried to the centre, misses the level there.
   pure real(dp) function mismatch(centre, other)
      type(cut), intent(in) :: centre, other

      associate (way => centre%place - other%place)
         mismatch = abs(other%level - dot_product(other%slope - way/2, way) - centre%level)
      end associate
   end function mismatch

   !> Beyond a kink the slope changes at once. In a curved valley it changes along the way, and the
   !> mismatch is half the change times the distance.
   pure logical function is_straight(centre, beyond)
      type(cut), intent(in) :: centre, beyond

      associate (way => beyond%place - centre%place)
         is_straight = mismatch(centre, beyond) < &
                       straight*dot_product(centre%slope - beyond%slope - way, way)
      end associate
   end function is_straight

   subroutine propose(self, here)
      type(kink_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp) :: slopes(size(self%solved), self%n_cuts), gaps(self%n_cuts), shares(self%n_cuts)
      real(dp) :: move(size(self%solved)), step(size(here%values)), fall
      integer :: k

      do k = 1, self%n_cuts
         associate (way => self%cuts(1)%place - self%cuts(k)%place)
            slopes(:, k) = self%cuts(k)%slope - way
            gaps(k) = mismatch(self%cuts(1), self%cuts(k)) + locality*sum(way**2)
         end associate
      end do
      shares = best_mixture(matmul(transpose(slopes), slopes), gaps)
      self%cuts(:self%n_cuts)%share = shares
      move = matmul(slopes, shares)
      fall = sum(move**2)/2 + dot_product(shares, gaps)
      if (fall > max(last_fall, resolution(here)*(here%loss/self%unit)**2) .and. &
          self%fraction > least_fraction .and. self%trials < most_trials) then
         move = self%fraction*move
      else
         self%finished = .not. (fall < tolerable_fall .and. shares(1) < 1)
         if (self%finished) return
         self%confirming = .true.
         move = slopes(:, 1)*confirming_step/max(1.0_dp, norm(slopes(:, 1)))
      end if
      move = (self%cuts(1)%place + move)*self%unit
      step = 0
      step(self%solved) = here%resolved%factor%step(move)
      self%trial = here%reach(step)
   end subroutine propose

   !> The shares, with a sum of 1, that minimise shares'products shares/2 + gaps'shares.
   !> Weight moves from the worst cut in use to the best, until they are equal.
   pure function best_mixture(products, gaps) result(shares)
      real(dp), intent(in) :: products(:, :), gaps(:)
      real(dp) :: shares(size(gaps)), costs(size(gaps)), bend, moved
      integer :: iteration, from, to

      shares = 0
      shares(1) = 1
      do iteration = 1, most_exchanges
         costs = matmul(products, shares) + gaps
         from = maxloc(costs, dim=1, mask=shares > 0)
         to = minloc(costs, dim=1)
         if (min(from, to) < 1) exit
         if (.not. costs(from) - costs(to) > last_fall/100) exit
         bend = products(from, from) + products(to, to) - 2*products(from, to)
         moved = shares(from)
         if (bend*moved > costs(from) - costs(to)) moved = (costs(from) - costs(to))/bend
         shares(from) = shares(from) - moved
         shares(to) = shares(to) + moved
      end do
   end function best_mixture

end module srrfit_kinks
