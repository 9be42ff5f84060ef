!> Differences for a model whose rows each have one member of a family. All the members move at
!> once, each in its own scale, so the differencer sees a single parameter for each slot.
module srrfit_families
   use srrfit_base, only: dp, i8, indices_of
   use srrfit_differences, only: differencer
   use srrfit_source, only: member_map
   implicit none
   private
   public :: family_steps

   !> The differencer's parameters stand at 1, and a change of 1 moves each member by its scale.
   type :: family_steps
      type(member_map) :: moved  !< the slots that are differenced
      integer, allocatable, private :: slot(:)  !< of each parameter, or 0 if the model lacks it
      real(dp), allocatable, private :: scales(:), reach(:)
   contains
      procedure :: begin, probe_from, finish
   end type family_steps

contains

   !> Begin the differences by the parameters in columns. The differencer has its base.
   subroutine begin(self, differences, members, point, columns, lower, upper, central)
      class(family_steps), intent(inout) :: self
      type(differencer), intent(inout) :: differences
      type(member_map), intent(in) :: members
      real(dp), intent(in) :: point(:), lower(:), upper(:)
      integer, intent(in) :: columns(:)
      logical, intent(in) :: central
      !> A member near zero moves as if its size were this part of what changes the model wholly.
      real(dp), parameter :: of_reach = 1e-2_dp
      real(dp), dimension(size(members%base)) :: largest, low, high
      real(dp) :: above, below, step
      logical :: wanted(size(members%base))
      integer :: j, k

      if (.not. allocated(self%slot)) then
        call find_slots(self, members, size(point), size(differences%base))
      end if
      largest = 0
      do j = 1, size(point)
         if (self%slot(j) == 0) cycle
         largest(self%slot(j)) = max(largest(self%slot(j)), abs(point(j)))
      end do
      where (largest == 0) largest = 1
      self%scales = 0
      low = -huge(1.0_dp)
      high = huge(1.0_dp)
      wanted = .false.
      do k = 1, size(columns)
         j = columns(k)
         if (self%slot(j) == 0) cycle
         above = upper(j) - point(j)
         below = point(j) - lower(j)
         step = min(max(abs(point(j)), min(of_reach*self%reach(j), largest(self%slot(j)))), &
            max(above, below))
         self%scales(j) = merge(step, -step, above >= below)
         wanted(self%slot(j)) = .true.
         high(self%slot(j)) = min(high(self%slot(j)), 1 + max(above, below)/step)
         low(self%slot(j)) = max(low(self%slot(j)), 1 - min(above, below)/step)
      end do
      self%moved%base = pack(members%base, wanted)
      self%moved%index = pack(members%index, wanted)
      self%moved%codes => members%codes
      call differences%begin(spread(1.0_dp, 1, size(wanted)), indices_of(wanted), low, high, &
         central)
   end subroutine begin

   subroutine find_slots(self, members, m, n)
      type(family_steps), intent(inout) :: self
      type(member_map), intent(in) :: members
      integer, intent(in) :: m, n
      integer :: member(n), k, i

      allocate (self%slot(m), source=0)
      allocate (self%scales(m), self%reach(m), source=huge(1.0_dp))
      do k = 1, size(members%base)
         call members%in_rows(k, 1_i8, member)
         do i = 1, n
            if (member(i) > 0) self%slot(member(i)) = k
         end do
      end do
   end subroutine find_slots

   !> Where the differencer's probe is, among the true parameters.
   pure function probe_from(self, point, differences, lower, upper) result(probe)
      class(family_steps), intent(in) :: self
      real(dp), intent(in) :: point(:), lower(:), upper(:)
      type(differencer), intent(in) :: differences
      real(dp) :: probe(size(point))
      probe = max(lower, min(upper, point + self%scales*(differences%probe(max(1, self%slot)) - 1)))
   end function probe_from

   !> Turn the Jacobian into one by the members, and learn how far each moves the model.
   subroutine finish(self, differences)
      class(family_steps), intent(inout) :: self
      type(differencer), intent(inout) :: differences
      real(dp), dimension(size(self%slot)) :: model, change
      integer :: member(size(differences%base)), k, i

      model = 0
      change = 0
      do k = 1, size(self%moved%base)
         call self%moved%in_rows(k, 1_i8, member)
         do i = 1, size(member)
            associate (j => member(i), slope => differences%jacobian(i, k), &
               weight => differences%weights(i))
               if (j == 0 .or. weight == 0) cycle
               if (self%scales(j) == 0) cycle
               slope = slope/self%scales(j)
               model(j) = max(model(j), weight*abs(differences%base(i)))
               change(j) = max(change(j), weight*abs(slope))
            end associate
         end do
      end do
      self%reach = huge(1.0_dp)
      where (model > 0 .and. change > 0) self%reach = model/change
   end subroutine finish

end module srrfit_families
