!> The parameters that a search need not draw, since it can solve for them at every trial.
module srrfit_linearity
   use srrfit_base, only: dp, norm
   use srrfit_constraints, only: constraints
   use srrfit_formula, only: formula
   use srrfit_part, only: part
   use srrfit_rank, only: resolved_factor, resolve
   use srrfit_sweep, only: sweep, gather_factor
   implicit none
   private
   public :: linear_in, linear_among, solve_for, linearity_test

   !> For a model without a formula. Evaluate the residuals at trial and call tell, until finished.
   !> Each parameter is moved alone, and then both ways together with those found linear so far.
   type :: linearity_test
      logical :: finished = .true.
      real(dp), allocatable :: trial(:)
      logical, allocatable :: linear(:)
      real(dp), allocatable, private :: origin(:), steps(:), at_origin(:), ahead(:)
      real(dp), private :: effect = 0
      integer, private :: j = 0, probes = 0
   contains
      procedure :: begin, tell
   end type linearity_test

contains

   !> As many of the free parameters as the formula, with its ties, is linear in together. The
   !> preferred ones are taken first.
   function linear_in(model, limits, preferred, free) result(chosen)
      type(formula), intent(in) :: model
      type(constraints), intent(in) :: limits
      logical, intent(in) :: preferred(:), free(:)
      logical :: chosen(size(free)), moving(size(free))
      integer :: turn, j, k

      chosen = .false.
      do turn = 1, 2
         do j = 1, size(free)
            if (.not. free(j) .or. (preferred(j) .neqv. turn == 1)) cycle
            chosen(j) = .true.
            moving = chosen
            do k = 1, size(limits%tied)
               moving(limits%tied(k)) = limits%ties(k)%formula%uses_any(chosen)
               if (.not. limits%ties(k)%formula%is_linear_in(chosen)) exit
            end do
            chosen(j) = k > size(limits%tied) .and. model%is_linear_in(moving)
         end do
      end do
   end function linear_in

   !> Those of the candidates that every part is linear in together, as far as is known.
   function linear_among(parts, candidates) result(chosen)
      type(part), intent(in) :: parts(:)
      logical, intent(in) :: candidates(:)
      logical :: chosen(size(candidates))
      logical, allocatable :: slots(:)
      integer :: k, slot

      chosen = candidates .and. size(parts) > 0
      do k = 1, size(parts)
         if (.not. associated(parts(k)%members)) then
            if (.not. parts(k)%has_formula()) chosen = .false.
            if (parts(k)%has_formula()) chosen = parts(k)%source%formula%linear_subset(chosen)
            cycle
         end if
         associate (members => parts(k)%members)
            slots = [(any(chosen(members%of_slot(slot))), slot=1, size(members%base))]
            if (.not. parts(k)%has_formula()) slots = .false.
            if (parts(k)%has_formula()) slots = parts(k)%source%formula%linear_subset(slots)
            do slot = 1, size(slots)
               if (.not. slots(slot)) call rule_out(members%of_slot(slot))
            end do
         end associate
      end do

   contains

      subroutine rule_out(members)
         integer, intent(in) :: members(:)
         integer :: i

         do i = 1, size(members)
            chosen(members(i)) = .false.
         end do
      end subroutine rule_out

   end function linear_among

   !> Move the parameters of a sweep's factor to their solution, within the bounds.
   subroutine solve_for(free, pass, limits, values, loss)
      integer, intent(in) :: free(:)
      type(sweep), intent(inout) :: pass
      type(constraints), intent(in) :: limits
      real(dp), intent(inout) :: values(:)
      real(dp), intent(out) :: loss
      real(dp), parameter :: dependent = 1e-7_dp  ! of a column: it only fits rounding errors
      type(resolved_factor) :: resolved
      real(dp) :: step(size(free)), norms(size(free))
      logical :: is_plain
      integer :: j

      loss = pass%loss
      if (pass%gathers /= gather_factor) return
      norms = pass%factor%column_norms()
      is_plain = .not. pass%factor%is_grouped()
      if (is_plain) is_plain = &
         all([(abs(pass%factor%r(j, j)) > dependent*norms(j), j=1, size(free))])
      if (is_plain) then
         step = pass%factor%step()
      else
         call resolve(pass%factor, pass%derivative_noise, resolved)
         step = 0
         step(resolved%kept) = resolved%factor%step()
      end if
      associate (solution => max(limits%lower(free), min(limits%upper(free), values(free) + step)))
         call pass%factor%shift(solution - values(free))
         values(free) = solution
      end associate
      loss = pass%factor%total()
   end subroutine solve_for

   !> Test the free parameters about a point near this one, at which none is zero.
   subroutine begin(self, values, limits)
      class(linearity_test), intent(out) :: self
      real(dp), intent(in) :: values(:)
      type(constraints), intent(in) :: limits
      real(dp), parameter :: reach = 0.3_dp  ! of a value: far enough for any curvature to show
      integer :: j

      self%finished = .false.
      self%origin = limits%clip(merge(1.0_dp, values, values == 0 .and. limits%free()))
      self%steps = min([(reach*abs(self%origin(j))*(1 + 1.0_dp/(j + 1)), j=1, size(values))], &
                       limits%upper - self%origin, self%origin - limits%lower)
      where (.not. limits%free()) self%steps = 0
      allocate (self%linear(size(values)), source=.false.)
      self%trial = self%origin
   end subroutine begin

   !> Take the residuals at the trial point.
   subroutine tell(self, residuals)
      class(linearity_test), intent(inout) :: self
      real(dp), intent(in) :: residuals(:)
      real(dp), parameter :: straight = 1e-5_dp  ! of its own effect: single precision passes

      self%probes = self%probes + 1
      self%trial = self%origin
      if (self%j == 0) then
         self%at_origin = residuals
      else if (self%probes == 1) then
         self%effect = norm(residuals - self%at_origin)
         self%linear(self%j) = .true.
         where (self%linear) self%trial = self%origin + self%steps
         return
      else if (self%probes == 2) then
         self%ahead = residuals
         where (self%linear) self%trial = self%origin - self%steps
         return
      else
         self%linear(self%j) = norm(self%ahead + residuals - &
                                    2*self%at_origin) < straight*self%effect
      end if
      self%probes = 0
      do
         self%j = self%j + 1
         self%finished = self%j > size(self%origin)
         if (self%finished) return
         if (self%steps(self%j) > 0) exit
      end do
      self%trial(self%j) = self%origin(self%j) + self%steps(self%j)
   end subroutine tell

end module srrfit_linearity
