"""The order in which a plane is coded, and what is known of each coefficient by then.

Components go by diagonals of rising frequency, and each diagonal goes over the patches like a
chessboard, first white and then black. So every pass is one array operation, and yet a coefficient
is predicted from its neighbours in frequency and in space.
"""

import numpy as np

from lowrank_cli.engine.types import Array
from lowrank_cli.image.basis import MAX_REFLECTOR_ENTRY, Basis
from lowrank_cli.image.entropy import Channel, Damaged, Magnitudes, Statistics
from lowrank_cli.image.plane import Plane, Shape, Tier, tiers

P=dict(a=10,b=4,e=8,x=3,d=12,q=4,pr=64,opr=16,L0=11,L1=12,O0=12,off=2,dec=12,fn=64,g=4,g2=0,ge=4,wk=16,edge=2,k1=0,wp=8)
def setup():
    global _LEVEL,_LEVELS
    _LEVEL = (np.frexp((np.arange(1 << 15) + float(P['off'])) ** 2)[1]).astype(np.int32); _LEVEL-=_LEVEL[0]
    _LEVELS = int(_LEVEL[-1]) + 1
setup()

def _prior(L0):
    o=(5/3)**(np.arange(_LEVELS)-L0); r=o/(1+o)
    return (np.stack([1-r,r-r*r,r*r-r**3,r**3],1)*256*P['pr']).astype(int)+1
def _oprior():
    return np.maximum(1,(P['opr']*128) >> np.abs(2*np.arange(23)-np.maximum(0,np.arange(_LEVELS)-P['O0'])[:,None]))


class PlaneCoder:
    """Codes planes one after another, each learning from those before."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._coefficients = Magnitudes(Statistics(np.vstack([_prior(P['L0']),_prior(P['L1']),_prior(P['L0'])]*2)),Statistics(np.tile(_oprior(),(6,1))))
        self._wakes = Statistics(np.tile([256*P['wp'],64], (_LEVELS, 1)))
        self._side = Magnitudes(Statistics(np.full((4, 4), 128)),Statistics(np.full((4,23),32)))

    def code(self, shape: Shape, patch: Shape, step: int, plane: Plane | None) -> Plane:
        """Write `plane`, or read one when there is none."""
        *lower, top = tiers(shape, patch)
        sides = (lower[0] if lower else top).patch
        down, across = (self._basis(sides[axis], plane.bases[axis] if plane else None) for axis in (0, 1))
        means = self._side_numbers(plane.means if plane else np.zeros(top.grid, np.int32), 0)
        details=[]; samples=top.scaled(means,step)
        for level, tier in reversed(list(enumerate(lower))):
            details.append(self._tier(tier, plane.details[level] if plane else None, samples/tier.step(step)))
            if level: samples=tier.samples(samples,details[-1],step,(down,across))
        return Plane(shape, (down, across), step, details[::-1], means)

    def _side_numbers(self, values: Array, context: int) -> Array:
        contexts = np.full(values.size, context)
        return self._channel.integers(values.ravel(), contexts, self._side).reshape(values.shape)

    def _basis(self, size: int, basis: Basis | None) -> Basis:
        reflectors = basis.reflectors.copy() if basis else np.zeros((size, size), np.int32)
        for j in range(1, size - 1):
            reflectors[j, j : j + 1] = self._side_numbers(reflectors[j, j : j + 1], 1)
            if reflectors[j, j]:
                reflectors[j, j + 1 :] = self._side_numbers(reflectors[j, j + 1 :], 2)
        if np.abs(reflectors).max() > MAX_REFLECTOR_ENTRY:
            raise Damaged("a basis is out of range")
        return Basis(reflectors)

    def _tier(self, tier: Tier, levels: Array | None, means) -> Array:
        known = np.array(levels.shape[:2] if levels is not None else (1, 1))
        sides=np.array(tier.patch); known[sides>1] = 1 + self._channel.uniform(known[sides>1] - 1, sides[sides>1])
        tall, wide = known
        rows, columns = tier.grid
        writing = levels is not None
        if levels is None:
            levels = np.zeros((tall, rows, wide, columns), np.int32).swapaxes(1, 2)
        last, before = np.zeros((2, tall + 2, rows, columns), np.int16)
        m=np.pad(means,1,mode='edge'); gy=abs(m[2:,1:-1]-means)+abs(m[:-2,1:-1]-means); gx=abs(m[1:-1,2:]-means)+abs(m[1:-1,:-2]-means)
        energy = np.minimum((gx+gy)*P['ge'],127*256).astype(np.int32)
        black = np.add.outer(np.arange(rows), np.arange(columns)) % 2 == 1
        for diagonal in range(1, tall + wide - 1):
            u = np.arange(max(0, diagonal - wide + 1), min(tall, diagonal + 1)); lo,hi=u[0],u[-1]+1
            values = np.ascontiguousarray(levels[u, diagonal - u])
            own = P['a']*(last[lo+2:hi+2]+last[lo+1:hi+1])+P['b']*(before[lo+2:hi+2]+before[lo+1:hi+1]+before[lo:hi])
            own[(u==0)|(u==diagonal)]*=P['edge']
            if diagonal<=2:
                for i,g in ((0,gx),(-1,gy)):
                    if u[i]==(diagonal if i else 0): own[i]+=np.minimum(g*P['g' if diagonal==1 else 'g2'],4000).astype(np.int16)
            own += (energy*P['e']//256).astype(np.int16)
            expected = own + _around(own>>2)*P['x']//4
            nearby = energy*2 + _around(energy)
            quiet = (nearby*len(u) < P['q']*32)&(diagonal>1)
            now = np.zeros_like(own)
            flat=values.reshape(len(u),-1)
            for colour, squares in enumerate((~black, black)):
                if colour:
                    beside=_around(now); expected += P['d']*beside; b=beside.sum(axis=0,dtype=np.int32); nearby += P['fn']*b*4//len(u)
                asleep = np.flatnonzero(squares & quiet)
                active = (squares & ~quiet).ravel()
                active[asleep] = self._channel.symbols(flat.any(axis=0)[asleep], _LEVEL.take(nearby.ravel()[asleep]*len(u),mode='clip'), self._wakes)
                at = np.flatnonzero(active)
                qq=quiet.ravel()[at]
                kind = np.where(qq, 2, colour)+3*(diagonal<=P['k1'])
                contexts = _LEVEL.take(expected.reshape(len(u),-1).take(at,axis=1)+qq*(P['wk']*4//len(u))) + kind*_LEVELS
                coded = self._channel.integers(flat.take(at,axis=1).ravel(), contexts.ravel(), self._coefficients).reshape(len(u),-1)
                flat[:,at]=coded
                now.reshape(len(u),-1)[:,at]=np.minimum(np.abs(coded),127)
            if not writing: levels[u, diagonal - u] = values
            last, before = before, last
            last[:]=0; last[lo+2:hi+2]=now
            energy = (energy*P['dec'] + (16-P['dec'])*256*now.sum(axis=0,dtype=np.int32)//len(u))>>4
        return levels


def _around(values: Array) -> Array:
    """The sum over the four patches that share an edge with each."""
    total = np.zeros_like(values)
    total[..., 1:, :] = values[..., :-1, :]
    total[..., :-1, :] += values[..., 1:, :]
    total[..., 1:] += values[..., :-1]
    total[..., :-1] += values[..., 1:]
    return total
