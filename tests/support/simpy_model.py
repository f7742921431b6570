"""Round robin as one would write it in SimPy, sharing no code with trimtab."""

import simpy


def simpy_waits(workload, quantum, switch_cost, slots):
    world, waits = simpy.Environment(), [0.0] * len(workload)
    server = simpy.Resource(world, slots)

    def job(index, size):
        arrival, left = world.now, size
        while True:
            with server.request() as turn:
                yield turn
                yield world.timeout(switch_cost)
                while True:
                    piece = min(left, quantum)
                    yield world.timeout(piece)
                    left -= piece
                    if left <= 0 or server.queue:
                        break
            if left <= 0:
                waits[index] = world.now - arrival - size
                return

    def source():
        for index, (arrival, size) in enumerate(zip(workload.arrivals.tolist(), workload.sizes.tolist(), strict=True)):
            yield world.timeout(max(arrival - world.now, 0))
            world.process(job(index, size))

    world.process(source())
    world.run()
    return waits
