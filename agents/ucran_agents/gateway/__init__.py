"""The host backend's task gateway. Only a station that has one imports this, and aiohttp with it.

A request goes through `server` (is it sound, and who is its anchor?), perhaps `peers`, and then
`anchor` (the copy or the cloud?). `relay` streams the answer back. `station` is the Backend that
tells the controller of it all, from another thread.
"""
