-- The votes are synthetic.
BEGIN TRANSACTION;
CREATE TABLE qoe_schema (
	version INTEGER NOT NULL, 
	PRIMARY KEY (version)
);
INSERT INTO "qoe_schema" VALUES(1);
CREATE TABLE qoe_studies (
	study VARCHAR(80) NOT NULL, 
	fingerprint VARCHAR(64), 
	token VARCHAR(64), 
	PRIMARY KEY (study)
);
INSERT INTO "qoe_studies" VALUES('sample','f167034c924afcc044d48e9820421b050fe49e7c04b8fe7572bbc8cb4ea42e64','fy_7KUhLcu_80lsuVG4yQQ');
CREATE TABLE qoe_subjects (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	token VARCHAR(64), 
	form TEXT, 
	PRIMARY KEY (study, subject)
);
INSERT INTO "qoe_subjects" VALUES('sample',1,'uFGbb5275AlZ1PxBOe3GHA','{}');
INSERT INTO "qoe_subjects" VALUES('sample',2,'TLrbq_zpW6NMDSqqXGezNQ','{}');
CREATE TABLE qoe_viewings (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	plays INTEGER, 
	started_s DOUBLE, 
	played BOOLEAN, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step)
);
INSERT INTO "qoe_viewings" VALUES('sample',1,0,1,1.79787011819002628325e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',1,1,1,1.79787011820521807669e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',1,2,1,1.79787011821785092354e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',2,0,1,1.79787011823876190187e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',2,1,1,1.79787011825128650657e+09,1,'{"server_load": 0.09}');
INSERT INTO "qoe_viewings" VALUES('sample',2,2,1,1.79787011826415657998e+09,1,'{"server_load": 0.09}');
CREATE TABLE qoe_votes (
	study VARCHAR(80) NOT NULL, 
	subject INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	revision INTEGER NOT NULL, 
	time VARCHAR(40), 
	training BOOLEAN, 
	synthetic BOOLEAN, 
	stimulus VARCHAR(200), 
	source VARCHAR(100), 
	condition VARCHAR(100), 
	quality INTEGER, 
	content INTEGER, 
	facts TEXT, 
	PRIMARY KEY (study, subject, step, revision)
);
INSERT INTO "qoe_votes" VALUES('sample',1,0,0,'2026-12-21T16:21:58.200+00:00',0,1,'pattern_reference','pattern','reference',2,3,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.44, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": []}, "si": 94.98, "ti": 32.1, "file": "pattern_reference.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": true, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',1,1,0,'2026-12-21T16:21:58.213+00:00',0,1,'pattern_lossy','pattern','lossy',3,3,'{"codec": "h264", "bitrate_kbps": 61.056, "asked_loss_pct": 20.0, "loss_pct": 22.22222222222222, "measures": {"psnr": 26.352083620134007, "ssim": 0.9194832999999999}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.056, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": []}, "si": 89.76, "ti": 28.02, "file": "pattern_lossy.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',1,2,0,'2026-12-21T16:21:58.229+00:00',0,1,'pattern_held','pattern','held',4,3,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.44, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": [{"position_s": 0.5, "duration_s": 0.3}]}, "si": 95.02, "ti": 32.17, "file": "pattern_held.mp4", "freezes": 1, "frozen_s": 0.3, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',2,0,0,'2026-12-21T16:21:58.247+00:00',0,1,'pattern_held','pattern','held',3,3,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.44, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": [{"position_s": 0.5, "duration_s": 0.3}]}, "si": 95.02, "ti": 32.17, "file": "pattern_held.mp4", "freezes": 1, "frozen_s": 0.3, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',2,1,0,'2026-12-21T16:21:58.260+00:00',0,1,'pattern_lossy','pattern','lossy',4,3,'{"codec": "h264", "bitrate_kbps": 61.056, "asked_loss_pct": 20.0, "loss_pct": 22.22222222222222, "measures": {"psnr": 26.352083620134007, "ssim": 0.9194832999999999}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.056, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": []}, "si": 89.76, "ti": 28.02, "file": "pattern_lossy.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": false, "network": {}}');
INSERT INTO "qoe_votes" VALUES('sample',2,2,0,'2026-12-21T16:21:58.272+00:00',0,1,'pattern_reference','pattern','reference',5,3,'{"codec": null, "bitrate_kbps": null, "asked_loss_pct": 0.0, "loss_pct": 0.0, "measures": {}, "playback": {"id": "", "device": "pc", "segments": [{"duration_s": 1.0, "bitrate_kbps": 61.44, "width": 64, "height": 48, "fps": 10.0, "codec": "h264"}], "stalls": []}, "si": 94.98, "ti": 32.1, "file": "pattern_reference.mp4", "freezes": 0, "frozen_s": 0, "server_load": 0.09, "plays": 1, "reference": true, "network": {}}');
COMMIT;
